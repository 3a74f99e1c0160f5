"""SciPy's forms of bounds, callbacks, Hessians and results, translated to and from ours."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import BFGS, SR1, Bounds, HessianUpdateStrategy, OptimizeResult

from .._backends.devices import to_host
from .._loop.result import Result, State
from .._termination.endings import Status
from .units import check_units

# The codes of SciPy's trust-region methods. Every other failure is its 2: no progress.
_SCIPY_STATUS = {
    Status.CONVERGED: 0,
    Status.MAX_ITERATIONS: 1,
    Status.MAX_TIME: 1,
    Status.MAX_CALLS: 1,
    Status.NON_FINITE: 3,
    Status.INFEASIBLE: 4,
    Status.STOPPED: 99,
}
_STRATEGY_SETTINGS = ("init_scale", "exception_strategy", "min_curvature", "min_denominator")


class ScipyResult(Result):
    """A result whose ``status`` is SciPy's code, and which prints as SciPy's results do."""

    def __repr__(self) -> str:
        return repr(OptimizeResult({key: self[key] for key in self if key != "history"}))


def scipy_result(result: Result) -> ScipyResult:
    translated = ScipyResult(result, status=_SCIPY_STATUS.get(result.status, 2))
    # Code written for SciPy tests whether the key is present, not whether it is None.
    if translated["hess_inv"] is None:
        del translated["hess_inv"]
    return translated


def is_memoised(fun: Any, jac: Any) -> bool:
    """Whether these are SciPy's wrappers for ``jac=True``, which cache x in NumPy: not on a GPU."""
    return type(fun).__name__ == "MemoizeJac" and jac == fun.derivative


def split(for_value: Callable[..., Any], for_gradient: Callable[..., Any]) -> tuple[Any, Any]:
    """f and its gradient, sharing a call at each x. Both arguments return (value, gradient)."""
    latest: list[Any] = [None, None]

    def value(x: Any, *args: Any) -> Any:
        latest[:] = x, for_value(x, *args)
        return latest[1][0]

    def gradient(x: Any, *args: Any) -> Any:
        if latest[0] is not x:
            latest[:] = x, for_gradient(x, *args)
        return latest[1][1]

    return value, gradient


def display(result: Result, warns: bool) -> None:
    """The summary for ``disp`` or ``iprint``. As in SciPy, ``disp`` makes a failure a warning."""
    if result.success or not warns:
        print(result.message)
    else:
        # The caller's line is above scipy_method and scipy.optimize.minimize.
        warnings.warn(result.message, RuntimeWarning, stacklevel=4)
    print(f"  f = {result.fun:.10g} and |g| = {result.grad_norm:.3g} after {result.nit} iterations")
    print(f"  calls: {result.nfev} of fun, {result.njev} of jac, {result.nhev} of hess or hessp")


def sides_from(bounds: Any, size: int) -> Any:
    """A `Bounds` as it is, and a sequence of (min, max) pairs as (lower, upper)."""
    if bounds is None or isinstance(bounds, Bounds):
        return bounds
    bounds = list(bounds) if isinstance(bounds, Iterator) else bounds
    check_units("bounds", bounds)
    try:
        pairs = [(_limit(low, -np.inf), _limit(high, np.inf)) for low, high in bounds]
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must be scipy.optimize.Bounds or a sequence of (min, max) pairs: {error}"
        ) from None
    if len(pairs) not in (1, size):
        raise ValueError(
            f"bounds must have one (min, max) pair for each of the {size} variables, "
            f"but has {len(pairs)}"
        )
    return tuple(np.array(pairs).T)


def _limit(given: Any, missing: float) -> float:
    if given is None:
        return missing
    return float(given.item() if isinstance(given, np.ndarray) else given)


def observer_from(
    callback: Callable[..., Any] | None, iterates: list[Any] | None, print_interval: int
) -> Callable[[State], bool | None] | None:
    """An observer that calls a SciPy callback, collects ``iterates``, and
    prints a line at each ``print_interval``, if that is positive."""
    if callback is None and iterates is None and print_interval <= 0:
        return None
    wants_result = wants_both = False
    if callback is not None:
        with suppress(TypeError, ValueError):  # Some built-in functions have no signature.
            parameters = inspect.signature(callback).parameters
            wants_result = list(parameters) == ["intermediate_result"]
            # trust-constr's takes x and a result, and returns True to stop.
            needed = (
                p for p in parameters.values() if p.default is p.empty and p.kind < p.VAR_POSITIONAL
            )
            wants_both = len(list(needed)) == 2

    def observe(state: State) -> bool | None:
        if print_interval > 0 and state.nit % print_interval == 0:
            print(f"iteration {state.nit}: f = {state.fun:.10g} and |g| = {state.grad_norm:.3g}")
        if iterates is not None:
            iterates.append(state.x.copy())
        if callback is None:
            return None
        if not (wants_result or wants_both):
            callback(state.x)
            return None
        result = OptimizeResult(x=state.x, fun=state.fun, nit=state.nit)
        if hasattr(state, "multipliers"):
            result |= {"v": state.multipliers, "constr_violation": state.constr_violation}
            result |= {"niter": state.nit, "optimality": state.grad_norm}
        if wants_both:
            return bool(callback(state.x, result))
        callback(intermediate_result=result)
        return None

    return observe


def stock_update_name(strategy: HessianUpdateStrategy) -> str | None:
    """Our name for a plain ``BFGS()`` or ``SR1()``; None for one that the user has tuned."""
    kind = type(strategy)
    if kind not in (BFGS, SR1):
        return None
    stock = kind()
    for name in _STRATEGY_SETTINGS:
        given: Any = getattr(strategy, name, None)
        if np.ndim(given) or given != getattr(stock, name, None):
            return None
    return kind.__name__.lower()


class DrivenStrategy:
    """A ``jac`` and a ``hess`` that update and read the user's `HessianUpdateStrategy`."""

    def __init__(self, strategy: HessianUpdateStrategy, jac: Callable[..., Any]) -> None:
        self._strategy, self._jac = strategy, jac
        self._latest: tuple[np.ndarray, np.ndarray] | None = None
        self._updated_at: tuple[np.ndarray, np.ndarray] | None = None

    def jac(self, x: Any, *args: Any) -> Any:
        point = _flat_copy(x)
        gradient = self._jac(x, *args)
        self._latest = (point, _flat_copy(gradient))
        return gradient

    def hess(self, x: Any, *args: Any) -> Any:
        if self._latest is None or not np.array_equal(self._latest[0], _flat_copy(x)):
            self.jac(x, *args)
        assert self._latest is not None
        (point, gradient), before = self._latest, self._updated_at
        if before is None:
            self._strategy.initialize(point.size, "hess")
        else:
            self._strategy.update(point - before[0], gradient - before[1])
        self._updated_at = self._latest
        return np.array(self._strategy.get_matrix())


def _flat_copy(array: Any) -> np.ndarray:
    return np.array(to_host(array), dtype=np.float64).reshape(-1)
