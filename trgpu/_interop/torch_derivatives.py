"""``trgpu.from_torch``"""

import sys
from collections.abc import Callable
from typing import Any

from .arrays import is_instance, tensor_from_array, torch_device
from .autodiff import derivatives_from
from .expansion import Site
from .extras import import_extra
from .torch_graphs import Graph, TorchExpander


def from_torch(
    fn: Callable[..., Any], *, residual: bool = False, has_aux: bool = False
) -> tuple[Callable[..., Any], ...]:
    """Take the derivatives of a PyTorch function by autograd.

    ``fn`` runs once a point. Its graph and its gradient's are kept, so that each product is one
    backward pass. If an operation has no second derivative, a solve warns once and goes on without.
    During these passes only, TF32 is off, and so is cuDNN if ``fn`` has a recurrent layer.

    Parameters
    ----------
    fn : callable
        ``fn(x, *args)``: a one-element tensor. x has ``x0``'s structure and device, and must not be
        modified. ``fn`` must give the same value each time, so switch off dropout. ``args`` reach
        it unconverted.
    residual : bool, default False
        ``fn`` returns residuals, real or complex, for `least_squares` or `root`.
    has_aux : bool, default False
        ``fn`` returns ``(value, aux)``, and ``result.aux`` is that of ``result.x``.

    Returns
    -------
    f, grad, hvp : callable
        For `minimize` and `check_derivatives`. They take NumPy arrays, CuPy arrays or tensors.
        ``f`` returns a float, and the others the kind of array that x is.
    residual, jac : callable
        With ``residual``. ``jac`` gives a dense matrix where that is cheap, or else an operator.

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
    expander = TorchFunction(fn, residual, has_aux)
    import_extra("torch", "from_torch", "torch")
    return derivatives_from(expander)


class TorchFunction(TorchExpander):
    def expand(self, site: Site, x: Any) -> Graph:
        *firsts, last = site.notes.get(self) or _devices_for(site)
        for device in firsts:
            try:
                return self._on(device, site, x)
            except RuntimeError as error:
                if "same device" not in str(error):
                    raise
        return self._on(last, site, x)

    def _on(self, device: Any, site: Site, x: Any) -> Graph:
        with sys.modules["torch"].inference_mode(False):
            tensor = tensor_from_array(x, device).requires_grad_()
        graph = Graph(self, site, x, [tensor], device)
        site.notes[self] = [device]
        return graph


def _devices_for(site: Site) -> list[Any]:
    """The devices to try fn on: x0's and the solver's, since fn's data may be on either."""
    beside_solver = torch_device(site.device)
    devices = [beside_solver, torch_device("cpu")]
    if is_instance(site.example, "torch", "Tensor"):
        devices = [site.example.device, beside_solver]
    return [device for device in dict.fromkeys(devices) if device is not None]
