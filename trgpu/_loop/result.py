"""What a solve returns, and what a callback is shown."""

import pickle
import reprlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._problems.lazy import Deferred, settled
from .._termination.endings import Status


class Result(OptimizeResult):
    """The outcome of a solve, as a `scipy.optimize.OptimizeResult`.

    Attributes
    ----------
    x : array
        The last accepted point, of the kind, shape and structure that ``x0`` was.
    fun, jac
        f and its gradient at ``x``. For `least_squares` and `root`, the residual and its Jacobian.
    success : bool
    status : Status
    message : str
        What happened, and what to try.
    grad_norm : float
        ‖g‖₂ at ``x``, of the projected gradient if there are bounds.
    nit : int
        Steps tried, whether accepted or rejected.
    nfev, njev, nhev : int
        Calls of f, of ``grad`` or ``jac``, and of ``hvp`` and ``hess``. For `least_squares` and
        `root`, ``nhev`` counts products with JᵀJ, or with J in a Newton step.
    products : int
        Products with B, whatever supplied it: ``hvp``, a matrix, an operator or differences.
    preconditioner : str or None
        The last one used: "diagonal", "band", "multigrid", "circulant", "recycling", "blocks" or
        "factorisation" if it was learned, and "precond" if it was yours.
    method, device, kernels : str
        What ran: the step method, "cpu" or "cuda:N", and "fused" or "array".
    history : structured array
        One row for the start and one an iteration: nit, fun, grad_norm, radius, step_norm, ratio,
        accepted, nfev, njev, nhev, products.
    hess_inv : array or None
        For `minimize`: the inverse of the Hessian at ``x``, if that is at hand as a dense matrix
        and is positive definite. It is computed when it is first read.
    aux
        With ``has_aux``, what the function returned beside its value at ``x``.
    multipliers, constr_violation
        With ``constraints``: an array y for each, such that ∇f + Σ Jᵀy = 0 on the free variables;
        and the largest violation. ``grad_norm`` is then the norm of that sum.
    cost, grad
        For `least_squares` and `root`: ½‖r‖² and its gradient.
    covariance, stderr
        For `least_squares`, where its Jacobian allows; otherwise None.
    active_mask, optimality
        For `least_squares`: −1 on a lower bound, 1 on an upper one and 0 elsewhere; and the largest
        element of the projected gradient.

    Examples
    --------
    >>> import trgpu
    >>> result = trgpu.minimize(lambda x: (x - 5) ** 2, lambda x: 2 * (x - 5), None, [0.0])
    >>> result.success, result.x.round(6), result.device
    (True, array([5.]), 'cpu')
    """

    def __getitem__(self, name: str) -> Any:
        if isinstance(value := super().__getitem__(name), Deferred):
            value = self[name] = value.compute()
        return value

    # A dict's own methods would hand out a field that is still deferred.

    def __iter__(self) -> Iterator[str]:
        return super().__iter__()

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def pop(self, name: str, *default: Any) -> Any:
        return settled(super().pop(name, *default))

    def items(self) -> Any:
        return dict(self).items()

    def values(self) -> Any:
        return dict(self).values()

    def __reduce__(self) -> tuple[Any, ...]:
        fields = dict(self)
        if hasattr(fields.get("jac"), "matvec"):
            try:
                pickle.dumps(fields["jac"])
            except (pickle.PicklingError, AttributeError, TypeError):
                # An operator made of closures is no reason to lose the rest.
                fields["jac"] = None
        return Result, (fields,)

    def __repr__(self) -> str:
        if "status" not in self:
            return super().__repr__()
        value = f"cost: {self.cost:.10g}" if "cost" in self else f" fun: {self.fun:.10g}"
        if "constr_violation" in self:
            value += f"   constr_violation: {self.constr_violation:.3g}"
        return (
            f"trgpu.Result, {Status(self.status).name}: {self.message}\n"
            f"  {value}   grad_norm: {self.grad_norm:.3g}\n"
            f"     x: {_summary(self.x)}\n"
            f"  work: nit {self.nit}, nfev {self.nfev}, njev {self.njev}, nhev {self.nhev}\n"
            f"   ran: {self.method} on {self.device}, {self.kernels} kernels"
        )


Result.__module__ = "trgpu"


def _summary(x: Any) -> str:
    if not hasattr(x, "reshape"):
        return reprlib.repr(x)
    with np.printoptions(threshold=8, edgeitems=3, linewidth=1000):
        flat = x.reshape(-1)
        values = f"{flat}" if flat.shape[0] <= 8 else f"{flat[:3]} ... {flat[-3:]}"
    return f"{values}   shape {tuple(x.shape)}"


class State:
    """One iteration as a callback sees it: ``x``, ``fun``, ``nit``, ``grad_norm``, ``radius`` and
    the result's other fields for this point.

    Arrays are copied when first read, so they are the callback's to keep or edit, and a callback
    that reads only scalars moves no vector.
    """

    def __init__(self, scalars: dict[str, Any], deferred: dict[str, Callable[[], Any]]) -> None:
        self.__dict__.update(scalars)
        self._deferred = deferred

    def __getattr__(self, name: str) -> Any:
        compute = self.__dict__.get("_deferred", {}).get(name)
        if compute is None:
            raise AttributeError(f"the callback's state has no {name!r}")
        value = self.__dict__[name] = settled(compute())
        return value

    def __getstate__(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in self._deferred}
        return {**self.__dict__, **fields, "_deferred": {}}

    def __repr__(self) -> str:
        return f"State(nit={self.nit}, grad_norm={self.grad_norm:.3g}, radius={self.radius:.3g})"
