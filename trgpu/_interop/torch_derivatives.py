"""``trgpu.from_torch``"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from .._backends.devices import namespace
from .arrays import array_from_tensor, tensor_from_array
from .autodiff import Derivatives, check_function, check_output, derivatives_from
from .extras import import_extra


def from_torch(fn: Callable[..., Any]) -> Derivatives:
    """Take the gradient and the Hessian product of a PyTorch function by autograd.

    ``fn`` runs once a point. Its graph and its gradient's are kept, so that each product is one
    backward pass.

    Parameters
    ----------
    fn : callable
        ``fn(x, *args)``: a one-element tensor from the tensor x, which it must not modify. It must
        give the same value each time, so switch off dropout. ``args`` reach it unconverted.

    Returns
    -------
    f, grad, hvp : callable
        For `minimize` and `check_derivatives`. They take NumPy arrays, CuPy arrays or tensors.
        ``f`` returns a float, and the others the kind of array that x is.

    Raises
    ------
    ImportError
        Without the extra "torch".

    Examples
    --------
    >>> import torch, trgpu
    >>> def loss(x):
    ...     return torch.cosh(x - torch.arange(3)).sum()
    >>> result = trgpu.minimize(*trgpu.from_torch(loss), torch.ones(3))
    >>> result.x.dtype, torch.allclose(result.x, torch.arange(3.0), atol=1e-3)
    (torch.float32, True)
    """
    check_function(fn)
    return derivatives_from(partial(_Graph, import_extra("torch", "from_torch", "torch"), fn))


class _Graph:
    def __init__(self, torch: Any, fn: Callable[..., Any], x: Any, args: tuple[Any, ...]) -> None:
        self._torch = torch
        self._gradient: Any = None
        with self._recording():
            self._x = tensor_from_array(x).requires_grad_()
            output = self._output = fn(self._x, *args)
        if isinstance(output, float) and not math.isfinite(output):
            self.value = output  # A way to say that x is outside the domain.
            return
        if not (torch.is_tensor(output) and output.is_floating_point()):
            found = output.dtype if torch.is_tensor(output) else type(output).__name__
            raise TypeError(
                f"fn must return a real floating-point tensor, but returned {found}. "
                "Autograd cannot follow .item(), float() or NumPy."
            )
        size = output.element_size() if output.requires_grad else x.itemsize
        check_output(tuple(output.shape), size, x.itemsize)
        self.value = float(output.detach())

    @contextmanager
    def _recording(self) -> Iterator[None]:
        with self._torch.inference_mode(False), self._torch.enable_grad():
            yield

    def gradient(self) -> Any:
        return array_from_tensor(self._differentiated())

    def product(self, v: Any) -> Any:
        gradient = self._differentiated()
        with self._recording():
            product = self._backward(gradient, tensor_from_array(v), retain_graph=True)
        # The gradient of a linear function does not depend on x.
        if product is None:
            return namespace(v).zeros_like(v)
        return array_from_tensor(product.to_dense().contiguous())

    def _differentiated(self) -> Any:
        if self._gradient is None:
            with self._recording():
                gradient = self._backward(self._output, None, create_graph=True)
                if gradient is None and math.isfinite(self.value):
                    # A gradient of zero would make every point look like a solution.
                    raise ValueError(
                        "fn's result does not depend on x in a way that autograd can follow. Look "
                        "for detach(), no_grad(), torch.tensor(...) or a copy into a module's "
                        "parameters (use torch.func.functional_call)."
                    )
                unknown = gradient is None
                self._gradient = self._x.detach() * math.nan if unknown else gradient.to_dense()
        return self._gradient

    def _backward(self, output: Any, seed: Any, **keep: bool) -> Any:
        if not getattr(output, "requires_grad", False):
            return None
        return self._torch.autograd.grad(output, self._x, seed, allow_unused=True, **keep)[0]
