"""``trgpu.minimize_parameters``"""

from collections.abc import Callable
from typing import Any

from .._interop.autodiff import derivatives_from
from .._interop.extras import import_extra
from .._interop.torch_parameters import Parameters
from .._loop.result import Result, State
from .minimize import minimize


def minimize_parameters(closure: Callable[..., Any], parameters: Any, **keywords: Any) -> Result:
    """Minimise a PyTorch loss over a module's parameters, which are updated in place.

    However the run ends, by an exception or Ctrl-C too, they hold its last accepted point.

    Parameters
    ----------
    closure : callable
        ``closure()`` returns the loss, and does not call ``backward``. It must give the same value
        each time: use the full batch, and ``module.eval()`` for dropout and batch norms.
    parameters : module, or iterable or dict of tensors
        Such as ``module.parameters()``. Frozen ones are left out, and shared ones count once.
    **keywords
        Those of `minimize`. A ``callback`` finds the parameters at the accepted point.

    Returns
    -------
    Result
        ``x`` and ``jac`` have a tensor for each trainable parameter: in a dict if they were given
        with names or as a module, and otherwise in a list. ``bounds`` and ``scale`` go likewise.

    Examples
    --------
    >>> import torch, trgpu
    >>> line, t = torch.nn.Linear(1, 1), torch.linspace(0, 1, 20)[:, None]
    >>> def loss():
    ...     return (line(t) - (3 * t - 1)).square().mean()
    >>> trgpu.minimize_parameters(loss, line.parameters()).success
    True
    >>> round(line.weight.item(), 3), round(line.bias.item(), 3)
    (3.0, -1.0)
    """
    import_extra("torch", "minimize_parameters", "torch")
    module = Parameters(closure, parameters)
    if callable(callback := keywords.get("callback")):

        def at_the_accepted_point(state: State) -> Any:
            module.settle(state.x)
            return callback(state)

        keywords["callback"] = at_the_accepted_point
    f, grad, hvp = derivatives_from(module)
    result = None
    try:
        result = minimize(f, grad, hvp, module.start, **keywords)
    except BaseException as error:
        result = getattr(error, "partial_result", None)
        raise
    finally:
        point = None if result is None else result.x
        try:
            module.settle(point)
        except KeyboardInterrupt:
            module.settle(point)
            raise
    return result
