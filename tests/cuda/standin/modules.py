"""Assembles the stand-in's modules, under CuPy's names."""

import functools
from importlib.machinery import ModuleSpec
from types import ModuleType

import numpy as np
import scipy.fft

from . import sparse
from .array import array, asarray, elementwise, from_dlpack, ndarray, on_device
from .keywords import check_keywords
from .machine import (
    CUDARuntimeError,
    Device,
    MemoryPool,
    OutOfMemoryError,
    Stream,
    dirty,
    get_current_stream,
    machine,
)
from .raw import RawModule

_SHARED = "bool_ complex128 dtype finfo float32 float64 inf int32 int64 nan newaxis pi uint64"
_ELEMENTWISE = (
    "abs absolute add arctan copysign cos cosh divide equal exp expm1 fmax fmin hypot isfinite "
    "isinf isnan log log1p log2 logaddexp logical_and logical_not logical_or matmul maximum "
    "minimum multiply negative nextafter power reciprocal sign sin sinh sqrt square subtract tan "
    "tanh where"
)
# These take device arrays first: unlike NumPy's, CuPy's refuse a list in place of one.
# There is no bincount, whose workspace can take gigabytes and whose sums do not repeat.
_OF_ARRAYS = (
    "all allclose any argmax argmin argsort array_equal ascontiguousarray broadcast_to "
    "clip copy copyto count_nonzero cumsum diag diff dot flatnonzero full_like max mean min "
    "ones_like outer pad prod roll searchsorted sort sum tile vdot zeros_like"
)
_OF_SEQUENCES = "column_stack concatenate hstack stack vstack"
_CREATORS = "arange eye full linspace ones zeros"


def _of_arrays(function):
    def call(first, *args, **kwargs):
        if not isinstance(first, ndarray):
            raise TypeError(f"Unsupported type {type(first)}")
        return on_device(function, first, *args, **kwargs)

    return call


def _of_sequences(function):
    def call(parts, *args, **kwargs):
        def joined(*hosts):
            return function(hosts, *args, **kwargs)

        return elementwise(joined, *parts)

    return call


def _checked(name, function):
    def call(*args, **kwargs):
        check_keywords(name, kwargs)
        return function(*args, **kwargs)

    return call


def _wrap_all(names, wrapper, library=np):
    return {name: _checked(name, wrapper(getattr(library, name))) for name in names.split()}


def _empty(shape, dtype=float, order="C"):
    return ndarray(dirty(shape, dtype, order))


def _device_count():
    if machine().devices == 0:
        raise CUDARuntimeError(100)
    return machine().devices


def _top_level():
    return {
        **{name: getattr(np, name) for name in _SHARED.split()},
        **_wrap_all(_ELEMENTWISE, lambda function: functools.partial(elementwise, function)),
        **_wrap_all(_OF_ARRAYS, _of_arrays),
        **_wrap_all(_OF_SEQUENCES, _of_sequences),
        **_wrap_all(_CREATORS, lambda function: functools.partial(on_device, function)),
        "RawModule": RawModule,
        "array": array,
        "asarray": asarray,
        "asnumpy": lambda a: a.get() if isinstance(a, ndarray) else np.asarray(a),
        "empty": _empty,
        "empty_like": lambda prototype: _empty(prototype.shape, prototype.dtype),
        "from_dlpack": from_dlpack,
        "get_default_memory_pool": lambda: MemoryPool(),
        "may_share_memory": lambda a, b: np.may_share_memory(a._host, b._host),
        "ndarray": ndarray,
        "ndim": lambda a: a.ndim,
        "ravel": lambda a: a.ravel(),
        "reshape": lambda a, shape, /: a.reshape(shape),
        "shape": lambda a: a.shape,
        "size": lambda a: a.size,
    }


def build_modules():
    """Fresh modules by their full names, each an attribute of its parent."""
    contents = {
        "cupy": _top_level(),
        "cupy.fft": _wrap_all("fft ifft irfft rfft", _of_arrays, scipy.fft),
        "cupy.linalg": _wrap_all("norm solve", _of_arrays, np.linalg),
        "cupy.cuda": {"Device": Device, "Stream": Stream, "get_current_stream": get_current_stream},
        "cupy.cuda.driver": {"ctxGetCurrent": lambda: int(machine().current.has_context)},
        "cupy.cuda.memory": {"OutOfMemoryError": OutOfMemoryError},
        "cupy.cuda.runtime": {
            "CUDARuntimeError": CUDARuntimeError,
            "driverGetVersion": lambda: 13000,
            "getDevice": lambda: machine().current.device,
            "getDeviceCount": _device_count,
            "setDevice": lambda device: machine().set_device(device),
        },
        "cupyx": {"empty_pinned": dirty},
        "cupyx.scipy": {},
        "cupyx.scipy.sparse": {
            "issparse": sparse.issparse,
            "sparray": sparse.sparray,
            "spmatrix": sparse.spmatrix,
            **sparse.CLASSES,
        },
    }
    modules = {}
    for name, members in contents.items():
        modules[name] = module = ModuleType(name)
        vars(module).update(members, __path__=[], __spec__=ModuleSpec(name, None, is_package=True))
        parent, _, child = name.rpartition(".")
        if parent:
            setattr(modules[parent], child, module)
    return modules
