"""The device array: it wraps NumPy data, but is no NumPy array and never becomes one unasked."""

import functools
import operator
import sys
from types import SimpleNamespace

import numpy as np

from .keywords import check_keywords
from .machine import Allocation, Device, machine

_SCALARS = (bool, int, float, complex, np.number, np.bool_)
_DLPACK_CUDA = 2
_BINARY = "add sub mul truediv floordiv mod pow and or xor lshift rshift matmul"
_UNREFLECTED = "lt le gt ge eq ne neg pos abs invert"
_METHODS = "all any argmax argmin clip conj cumsum dot fill max mean min prod repeat sort sum take"


def require_current(array):
    if array._allocation.device != machine().current.device:
        raise ValueError(
            f"The device where the array resides ({array._allocation.device}) is different from "
            f"the current device ({machine().current.device})."
        )


def operand(value):
    """What CuPy's elementwise kernels take: a scalar, or an array on the current device."""
    if isinstance(value, ndarray):
        require_current(value)
        return value._host
    if isinstance(value, _SCALARS):
        return value
    raise TypeError(f"Unsupported type {type(value)}")


def on_device(function, *args, **kwargs):
    """Call a NumPy function on device arrays, as CuPy's function of that name would work."""
    sources = []
    args = _unwrap(args, sources)
    kwargs = {name: _unwrap(value, sources) for name, value in kwargs.items()}
    machine().counters.array_operations += 1
    machine().enqueue()
    with np.errstate(all="ignore"):  # A GPU raises no floating-point warnings.
        result = _wrap(function(*args, **kwargs), sources)
    machine().cupy_kernels.add(_kernel_for(function, [*sources, result]))
    return result


def _kernel_for(function, arrays):
    """CuPy compiles an operation for each set of dtypes, and for each rank of strided views."""
    arrays = [each for each in arrays if isinstance(each, ndarray)]
    rank = max((each.ndim for each in arrays if not each.flags.c_contiguous), default=0)
    return function.__qualname__, "".join(each.dtype.char for each in arrays), rank


def _unwrap(value, sources):
    if isinstance(value, list | tuple):
        return type(value)(_unwrap(part, sources) for part in value)
    if isinstance(value, ndarray):
        sources.append(value)
    return operand(value) if isinstance(value, ndarray | np.ndarray) else value


def _wrap(result, sources):
    if isinstance(result, list | tuple):
        return tuple(_wrap(part, sources) for part in result)
    if result is None:
        return None
    written_in_place = [source for source in sources if source._host is result]
    return written_in_place[0] if written_in_place else ndarray(np.asarray(result))


def elementwise(function, *operands, **kwargs):
    for value in operands:
        operand(value)
    return on_device(function, *operands, **kwargs)


def upload(host, order="K"):
    if host.dtype.kind not in "biufc" or host.dtype.char in "gG" or not host.dtype.isnative:
        raise ValueError(f"Unsupported dtype {host.dtype}")
    machine().counters.bytes_to_device += host.nbytes
    machine().enqueue()
    return ndarray(np.array(host, order=order))


def array(obj, dtype=None, copy=True, order="K"):
    if isinstance(obj, ndarray):
        return obj.astype(obj.dtype if dtype is None else dtype, order=order, copy=bool(copy))
    if isinstance(obj, list | tuple) and obj and all(isinstance(part, ndarray) for part in obj):
        return on_device(np.array, obj, dtype=dtype)
    return upload(np.asarray(obj, dtype=dtype), order)


def asarray(a, dtype=None, order=None):
    return array(a, dtype, False, order or "K")


def from_dlpack(producer, /):
    """Copies nothing, and refuses whatever is not on an NVIDIA GPU."""
    kind, device = producer.__dlpack_device__()
    if kind != _DLPACK_CUDA:
        raise TypeError("CPU arrays cannot be directly imported to CuPy.")
    with Device(device):
        capsule = producer.__dlpack__(stream=1)
        lender = SimpleNamespace(__dlpack__=lambda **_: capsule, __dlpack_device__=lambda: (1, 0))
        return ndarray(np.from_dlpack(lender), Allocation(0))


class ndarray:
    __array_priority__ = 100
    __hash__ = None

    def __init__(self, host, allocation=None):
        self._host = host
        self._allocation = allocation or Allocation(host.nbytes)

    shape = property(lambda self: self._host.shape)
    strides = property(lambda self: self._host.strides)
    size = property(lambda self: self._host.size)
    ndim = property(lambda self: self._host.ndim)
    dtype = property(lambda self: self._host.dtype)
    itemsize = property(lambda self: self._host.itemsize)
    nbytes = property(lambda self: self._host.nbytes)
    device = property(lambda self: Device(self._allocation.device))
    T = property(lambda self: self._derive(self._host.T))
    imag = property(lambda self: self._derive(self._host.imag))
    real = property(lambda self: self._derive(self._host.real))

    @property
    def data(self):
        machine().pointed_at[self._host.ctypes.data] = self._host
        return SimpleNamespace(ptr=self._host.ctypes.data)

    @property
    def __cuda_array_interface__(self):
        return self._host.__array_interface__

    def __dlpack_device__(self):
        return _DLPACK_CUDA, self._allocation.device

    def __dlpack__(self, *, stream=None, **versions):
        require_current(self)
        return self._host.__dlpack__(**versions)

    @property
    def flags(self):
        return _Flags(self._host.flags.c_contiguous, self._host.flags.f_contiguous)

    # ---- Crossing to the host, which waits for the device

    def get(self, *, out=None):
        # CuPy would wait on the current device's stream, and so miss the work on this array.
        require_current(self)
        machine().counters.synchronisations += 1
        machine().counters.bytes_to_host += self.nbytes
        machine().enqueue()
        if out is None:
            return self._host.copy()
        if (out.dtype, out.shape) != (self.dtype, self.shape) or not out.flags.c_contiguous:
            raise ValueError("`out` must be contiguous, and of the array's dtype and shape")
        out[...] = self._host
        return out

    def item(self):
        return self.get().item()

    def tolist(self):
        return self.get().tolist()

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())

    def __bool__(self):
        return bool(self.get())

    def __format__(self, specification):
        return format(self.get(), specification)

    def __repr__(self):
        return repr(self._host)

    def __reduce__(self):
        return array, (self.get(),)

    def __array__(self, dtype=None, copy=None):
        raise TypeError(
            "Implicit conversion to a NumPy array is not allowed. "
            "Please use `.get()` to construct a NumPy array explicitly."
        )

    # ---- NumPy's functions dispatch to CuPy's of the same name

    def __array_ufunc__(self, ufunc, method, *inputs, **kwargs):
        function = getattr(sys.modules["cupy"], ufunc.__name__, None)
        if function is None or method != "__call__":
            return NotImplemented
        return function(*inputs, **kwargs)

    def __array_function__(self, function, types, args, kwargs):
        module = sys.modules.get(function.__module__.replace("numpy", "cupy", 1))
        own = getattr(module, function.__name__, None)
        return NotImplemented if own is None else own(*args, **kwargs)

    # ---- Views and copies

    def _derive(self, host):
        """A view costs nothing. Where NumPy had to copy, CuPy launches and allocates."""
        if host.size == 0 or np.may_share_memory(host, self._host):
            return ndarray(host, self._allocation)
        return on_device(lambda _: host, self)

    def reshape(self, *shape, order="C"):
        return self._derive(self._host.reshape(*shape, order=order))

    def ravel(self, order="C"):
        return self._derive(self._host.ravel(order))

    def view(self, dtype):
        return self._derive(self._host.view(dtype))

    def diagonal(self):
        return self._derive(self._host.diagonal())

    def transpose(self, *axes):
        return self._derive(self._host.transpose(*axes))

    def astype(self, dtype, order="K", *, copy=True):
        if not copy and self._host.astype(dtype, order=order, copy=False) is self._host:
            return self
        return on_device(np.ndarray.astype, self, dtype, order=order)

    def copy(self, order="C"):
        return on_device(np.ndarray.copy, self, order)

    def __len__(self):
        return len(self._host)

    def __iter__(self):
        return (self[k] for k in range(len(self)))

    def __getitem__(self, key):
        parts = _host_key(key)
        # With an ellipsis NumPy gives a 0-d view, as CuPy does, and not a scalar.
        if not any(part is Ellipsis for part in parts):
            parts += (Ellipsis,)
        return self._derive(self._host[parts])

    def __setitem__(self, key, value):
        parts = _host_key(key)
        elementwise(lambda host, new: host.__setitem__(parts, new), self, value)


class _Flags:
    """CuPy's flags cannot be set, and lack ``aligned`` and ``writeable``."""

    __slots__ = ("c_contiguous", "f_contiguous")

    def __init__(self, c_contiguous, f_contiguous):
        self.c_contiguous, self.f_contiguous = c_contiguous, f_contiguous


def _host_key(key):
    parts = key if isinstance(key, tuple) else (key,)
    for part in parts:
        if isinstance(part, np.ndarray):
            machine().counters.bytes_to_device += part.nbytes
        elif isinstance(part, ndarray) and part.dtype == bool:
            machine().counters.synchronisations += 1  # The host must learn how many it selects.
    return tuple(operand(part) if isinstance(part, ndarray) else part for part in parts)


def _define_operator(name, function):
    def method(self, *other):
        if other and getattr(other[0], "__array_priority__", 0) > self.__array_priority__:
            return NotImplemented
        return elementwise(function, self, *other)

    setattr(ndarray, f"__{name}__", method)


def _define_methods():
    for name in _BINARY.split():
        function = getattr(operator, f"__{name}__")
        _define_operator(name, function)
        _define_operator(f"r{name}", lambda a, b, function=function: function(b, a))
        _define_operator(f"i{name}", getattr(operator, f"__i{name}__"))
    for name in _UNREFLECTED.split():
        _define_operator(name, getattr(operator, name))
    for name in _METHODS.split():
        setattr(ndarray, name, functools.partialmethod(_call_method, name))


def _call_method(self, name, *args, **kwargs):
    check_keywords(name, kwargs)
    return on_device(getattr(np.ndarray, name), self, *args, **kwargs)


_define_methods()
