"""Takes x0 in as a NumPy or CuPy array, and gives results back as the kind of array it was."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends.devices import device_of, move, to_host
from .extras import import_extra

Restore = Callable[[Any], Any]


def unwrap(x0: Any) -> tuple[Any, Restore]:
    """x0 as something that NumPy or CuPy can read, and the way back.

    The first may share x0's memory, so it is only to be read. The way back is given a NumPy or CuPy
    array that nothing else refers to.
    """
    if is_instance(x0, "torch", "Tensor"):
        return _unwrap_tensor(x0)
    if is_instance(x0, "jax", "Array"):
        return _unwrap_jax(x0)
    home = device_of(x0)
    return x0, lambda array: move(array, home)


def is_instance(x: Any, library: str, class_name: str) -> bool:
    # Nothing can be of a library that has not been imported, and importing one takes seconds.
    kind = getattr(sys.modules.get(library), class_name, None)
    return kind is not None and isinstance(x, kind)


def array_from_tensor(tensor: Any) -> Any:
    """A CuPy array for a CUDA tensor and a NumPy array for any other, in its memory if possible."""
    tensor = tensor.detach().to_dense().resolve_conj().resolve_neg()
    if tensor._is_zerotensor():
        tensor = tensor.clone()  # Autograd's symbolic zero has no memory to share.
    if tensor.is_cuda:
        return _cupy("A CUDA tensor").from_dlpack(tensor)
    return tensor.cpu().numpy()


def tensor_from_array(array: Any) -> Any:
    """A tensor in the memory of a contiguous, writable NumPy or CuPy array."""
    return sys.modules["torch"].from_dlpack(array)


def array_from_jax(array: Any, device: str) -> Any:
    """A JAX array, once it has been computed, on ``device``. It is only to be read."""
    if device == "cpu" or not _is_on_one_gpu(array):
        return move(np.asarray(array), device)
    return move(_cupy("A JAX array on a GPU").from_dlpack(array.block_until_ready()), device)


def jax_operand(array: Any) -> Any:
    """A NumPy or CuPy array as JAX can take it. JAX may read it until its results are computed."""
    if device_of(array) == "cpu":
        return array
    return sys.modules["jax"].numpy.from_dlpack(array)


def _unwrap_tensor(tensor: Any) -> tuple[Any, Restore]:
    home = tensor.device
    if tensor.is_floating_point() and tensor.element_size() < 4:
        tensor = tensor.float()
    return array_from_tensor(tensor), lambda array: tensor_from_array(array).to(home)


def _unwrap_jax(given: Any) -> tuple[Any, Restore]:
    jax = sys.modules["jax"]
    if not jax.numpy.issubdtype(given.dtype, jax.numpy.inexact):
        given = given.astype(float)  # float32, unless JAX has been told otherwise
    elif given.dtype.itemsize < 4:
        given = given.astype("float32")
    shape, sharding = given.shape, given.sharding
    first_device = min(given.devices(), key=lambda device: device.id)

    def restore(array: Any) -> Any:
        # A residual or a Jacobian has a shape of its own, which x0's sharding may not divide.
        return jax.device_put(
            jax_operand(array), sharding if array.shape == shape else first_device
        )

    if _is_on_one_gpu(given):
        return _cupy("A JAX array on a GPU").from_dlpack(given.block_until_ready()), restore
    return to_host(given), restore


def _is_on_one_gpu(jax_array: Any) -> bool:
    return [device.platform for device in jax_array.devices()] == ["gpu"]


def _cupy(needed_by: str) -> Any:
    return import_extra("cupy", needed_by, "cuda12", "cuda13")
