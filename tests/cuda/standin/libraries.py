"""Has the real PyTorch and JAX, which compute on the CPU, behave as if they had a GPU."""

import functools
import sys
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

import numpy as np

from trgpu._interop import arrays

from .array import from_dlpack, ndarray, require_current

_DLPACK_CUDA = 2


@functools.cache
def _tensor_class(name):
    """Tensors on the device ``name``. They mix with no others, and are no NumPy data."""
    torch = sys.modules["torch"]
    place = torch.device(name)

    class Elsewhere(torch.Tensor):
        device = place

        @classmethod
        def __torch_function__(cls, function, types, args=(), kwargs=None):
            if function.__name__ in ("numpy", "__array__"):
                raise TypeError(f"can't convert {name} device type tensor to numpy")
            leaves = torch.utils._pytree.tree_leaves((args, kwargs))
            strangers = [x for x in leaves if torch.is_tensor(x) and type(x) is not cls]
            if function.__name__ != "copy_" and any(x.dim() for x in strangers):
                raise RuntimeError("Expected all tensors to be on the same device")
            return super().__torch_function__(function, (cls,), args, kwargs)

        def cpu(self):
            return self.to("cpu")

        def __dlpack_device__(self):
            return (_DLPACK_CUDA, place.index) if place.type == "cuda" else (8, 0)

        def __dlpack__(self, *, stream=None, **versions):
            return self.as_subclass(torch.Tensor).__dlpack__(**versions)

    return Elsewhere


@contextmanager
def torch_with_gpus(hip=None):
    """Tensors can be sent ``to`` any device. With ``hip``, PyTorch is a build for AMD's GPUs."""
    torch = sys.modules["torch"]
    plain_to, plain_from_dlpack = torch.Tensor.to, torch.from_dlpack

    def to(tensor, target):
        if isinstance(target, torch.dtype):
            return plain_to(tensor, target)
        if torch.device(target) == tensor.device:
            return tensor
        kind = torch.Tensor if str(target) == "cpu" else _tensor_class(str(target))
        return tensor.clone().as_subclass(kind)

    def lent(array):
        if not isinstance(array, ndarray):
            return plain_from_dlpack(array)
        assert not hip, "this PyTorch cannot read NVIDIA's memory"
        require_current(array)
        return plain_from_dlpack(array._host).as_subclass(_tensor_class(f"cuda:{array.device.id}"))

    with (
        mock.patch.object(torch.Tensor, "to", to),
        mock.patch.object(torch, "from_dlpack", lent),
        mock.patch.object(torch.cuda, "is_available", lambda: True),
        mock.patch.object(torch.version, "hip", hip),
    ):
        yield


@contextmanager
def jax_with_a_gpu():
    """JAX's one device is taken for the first GPU."""
    jax = sys.modules["jax"]

    def lent_to_jax(array):
        require_current(array)
        if not array.flags.c_contiguous or array.data.ptr % 16:
            raise RuntimeError("Only DLPack tensors that are compact and aligned are supported")
        # As from_dlpack does, this rounds to float32 outside 64-bit mode.
        return jax.numpy.array(array._host)

    def lent_to_cupy(array):
        host = np.array(array)
        on_gpu = SimpleNamespace(
            __dlpack_device__=lambda: (_DLPACK_CUDA, 0), __dlpack__=lambda **_: host.__dlpack__()
        )
        return from_dlpack(on_gpu)

    cupy = sys.modules.get("cupy") or SimpleNamespace(from_dlpack=None)
    with (
        mock.patch.object(arrays, "jax_gpu", lambda device: "cuda:0"),
        mock.patch.object(jax.numpy, "from_dlpack", lent_to_jax),
        mock.patch.object(cupy, "from_dlpack", lent_to_cupy),
    ):
        yield
