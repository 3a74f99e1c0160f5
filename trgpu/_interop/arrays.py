"""Passes arrays between PyTorch or JAX and NumPy or CuPy.

On a GPU that both sides can use, they share memory through DLPack, which also orders their streams.
Everything else goes by way of the host.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from .._backends.devices import borrow, device_of, is_usable, move, on_device_of, to_host

Restore = Callable[[Any], Any]


def unwrap(given: Any) -> tuple[Any, Restore]:
    """``given`` as a NumPy or CuPy array, and a function that converts such an array back.

    The array may share ``given``'s memory, so it must not be written. The function takes ownership
    of its argument.
    """
    if is_instance(given, "torch", "Tensor"):
        device = given.device
        return array_from_tensor(given, _reachable(given)), lambda a: tensor_from_array(a, device)
    if is_instance(given, "jax", "Array"):
        return _unwrap_jax(given)
    home = device_of(given)
    return given, lambda array: move(array, home)


def readable(output: Any, device: str) -> Any:
    """What a callable returned, with a tensor or a JAX array taken to the solver's ``device``."""
    if type(output) is np.ndarray:
        return output
    if is_instance(output, "torch", "Tensor"):
        is_sparse_matrix = output.ndim == 2 and output.layout != sys.modules["torch"].strided
        return _scipy_matrix(output) if is_sparse_matrix else array_from_tensor(output, device)
    return array_from_jax(output, device) if is_instance(output, "jax", "Array") else output


def is_instance(x: Any, library: str, class_name: str) -> bool:
    """``isinstance`` without importing the library, which can take seconds."""
    kind = getattr(sys.modules.get(library), class_name, None)
    return kind is not None and isinstance(x, kind)


def home_of(given: Any) -> str:
    """The device that ``device=None`` asks for, whether or not CuPy can use it."""
    if is_instance(given, "torch", "Tensor"):
        return _torch_gpu(given.device) or "cpu"
    if is_instance(given, "jax", "Array"):
        refuse_tracer(given)
        first, *others = given.devices()
        return (not others and jax_gpu(first)) or "cpu"
    return device_of(given)


# ---- PyTorch


def array_from_tensor(tensor: Any, device: str) -> Any:
    """A NumPy or CuPy array on ``device``, in the tensor's memory if possible."""
    tensor = tensor.detach().to_dense().resolve_conj().resolve_neg()
    if tensor._is_zerotensor():
        tensor = tensor.clone()  # Autograd's symbolic zero has no memory to share.
    if tensor.is_floating_point() and tensor.element_size() < 4:
        tensor = tensor.float()
    if _torch_gpu(tensor.device) == device:
        return borrow(tensor, device)
    return move(tensor.cpu().numpy(), device)


def tensor_from_array(array: Any, device: Any) -> Any:
    """A tensor on a ``torch.device``, in the memory of a contiguous, writable array if possible."""
    is_shared = device_of(array) in ("cpu", _torch_gpu(device))
    with on_device_of(array):  # CuPy hands over its current stream's work.
        return sys.modules["torch"].from_dlpack(array if is_shared else to_host(array)).to(device)


def torch_device(device: str) -> Any:
    """PyTorch's name for one of the solver's devices, or None if it cannot use that."""
    torch = sys.modules["torch"]
    is_visible = device == "cpu" or (torch.cuda.is_available() and not torch.version.hip)
    return torch.device(device) if is_visible else None


def _torch_gpu(device: Any) -> str | None:
    # PyTorch calls AMD's GPUs "cuda" too.
    is_nvidia = device.type == "cuda" and not sys.modules["torch"].version.hip
    return f"cuda:{device.index}" if is_nvidia else None


def _scipy_matrix(tensor: Any) -> Any:
    entries = tensor.detach().cpu().to_sparse_coo().coalesce()
    places = tuple(entries.indices().numpy())
    return scipy.sparse.csr_array((entries.values().numpy(), places), tuple(entries.shape))


# ---- JAX


def array_from_jax(array: Any, device: str) -> Any:
    """A NumPy or CuPy array on ``device``, which must not be written."""
    if home_of(array) == device != "cpu":
        return borrow(array, device)
    return move(np.asarray(array), device)


def jax_operand(array: Any, target: Any = None) -> Any:
    """A NumPy or CuPy array in a form that JAX accepts, on the JAX device ``target`` if given.

    JAX may go on reading it until its results are computed.
    """
    jax, device = sys.modules["jax"], device_of(array)
    if device == "cpu":
        return array
    is_shared = device in map(jax_gpu, jax.local_devices() if target is None else [target])
    with on_device_of(array):
        if not is_shared:
            return to_host(array)
        # JAX refuses strides, and XLA's kernels need their operands on 16 bytes.
        is_plain = array.flags.c_contiguous and array.data.ptr % 16 == 0
        return jax.numpy.from_dlpack(array if is_plain else array.copy(order="C"))


def jax_gpu(device: Any) -> str | None:
    is_nvidia = device.platform == "gpu" and "cuda" in device.client.platform_version.lower()
    return f"cuda:{device.local_hardware_id}" if is_nvidia else None


def first_device(array: Any) -> Any:
    return min(array.devices(), key=lambda device: device.id)


def refuse_tracer(value: Any) -> None:
    if is_instance(value, "jax.core", "Tracer"):
        raise TypeError(
            "a solve cannot run inside jax.jit, jax.vmap or jax.grad, since its loop is Python "
            "that needs actual values. Call it outside them: from_jax compiles your function "
            "itself. For a batch, loop over the problems or add up their objectives; "
            "jax.pure_callback can call a solve from compiled code. To differentiate a solution, "
            "use trgpu.argmin, and pass all that varies in its args."
        )


def _unwrap_jax(given: Any) -> tuple[Any, Restore]:
    jax, device = sys.modules["jax"], _reachable(given)
    if not jax.numpy.issubdtype(given.dtype, jax.numpy.inexact):
        given = given.astype(float)  # float32, unless JAX has been told otherwise
    elif given.dtype.itemsize < 4:
        given = given.astype("float32")
    shape, sharding, first = given.shape, given.sharding, first_device(given)

    def restore(array: Any) -> Any:
        # A residual or a Jacobian has a shape of its own, which x0's sharding may not divide.
        return jax.device_put(
            jax_operand(array, first), sharding if array.shape == shape else first
        )

    return array_from_jax(given, device), restore


def _reachable(given: Any) -> str:
    home = home_of(given)
    return home if is_usable(home) else "cpu"
