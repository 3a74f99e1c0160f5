"""Runs trgpu or a peer on a problem, to one gradient norm.

Peers keep their default algorithmic options. Their own stopping tests and iteration limits are
switched off, and they are stopped at the first gradient that is small enough, wherever they ask
for it. trgpu has to stop by itself, and is judged at the point that it returns.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits

import trgpu

from .meter import NO_LIMIT, UNLIMITED, Limits, Meter, Run
from .problems.base import Array, Problem, namespace

_SCIPY_OPTIONS: dict[str, dict[str, float]] = {
    "trust-ncg": {"gtol": 0.0, "maxiter": NO_LIMIT},
    "trust-krylov": {"gtol": 0.0, "maxiter": NO_LIMIT},
    "trust-exact": {"gtol": 0.0, "maxiter": NO_LIMIT},
    "Newton-CG": {"xtol": 0.0, "maxiter": NO_LIMIT},
    "L-BFGS-B": {"gtol": 0.0, "ftol": 0.0, "maxiter": NO_LIMIT, "maxfun": NO_LIMIT},
    "TNC": {"gtol": 0.0, "ftol": 0.0, "xtol": 0.0, "maxfun": NO_LIMIT},
}
# In each, the method that most often wins comes first.
SCIPY_MATRIX_FREE = ("Newton-CG", "L-BFGS-B", "trust-ncg", "trust-krylov")
SCIPY_BOUNDED = ("L-BFGS-B", "TNC")
TORCHMIN = "pytorch-minimize"
# trgpu's default, given no products.
GRADIENT_ONLY = "gradient-only"
# NumPy and SciPy each bring a BLAS, whose idle threads spin against the other's. On few cores that
# slows L-BFGS-B severalfold, which would flatter trgpu.
with_one_blas_thread = threadpool_limits.wrap(limits=1, user_api="blas")


def is_peer(solver: str) -> bool:
    """Any other name but `GRADIENT_ONLY` is taken as a ``method`` of trgpu."""
    return solver in _SCIPY_OPTIONS or solver == TORCHMIN


def scipy_peers(problem: Problem) -> tuple[str, ...]:
    """The SciPy methods that can take on a large problem."""
    return SCIPY_MATRIX_FREE if problem.bounds is None else SCIPY_BOUNDED


def length(vector: Array) -> float:
    # A BLAS call would leave its threads spinning in the solver's time.
    return math.sqrt(float(namespace(vector).einsum("i,i", vector, vector, dtype="float64")))


def gradient_norm(problem: Problem, x: Array, g: Array) -> float:
    """‖g‖₂; with bounds, ‖x − P(x − g)‖₂ for the projection P, and infinite outside the box."""
    if problem.bounds is not None:
        lower, upper = problem.bounds
        if ((x < lower) | (x > upper)).any():
            return math.inf
        g = g.clip(x - upper, x - lower)
    return length(g)


def tolerance_of(problem: Problem) -> float:
    return problem.rtol * gradient_norm(problem, problem.x0, problem.grad(problem.x0))


def device_of(x: Array) -> str:
    return "cpu" if isinstance(x, np.ndarray) else f"cuda:{x.device.id}"


def synchroniser(x: Array) -> Callable[[], Any]:
    """Waits for queued work on the device of ``x``, so that the clock sees all of it."""
    return (lambda: None) if isinstance(x, np.ndarray) else x.device.synchronize


def solve(
    solver: str,
    problem: Problem,
    tolerance: float,
    limits: Limits = UNLIMITED,
    inspect: Callable[[Array], Any] = lambda x: None,
) -> Run:
    """Run ``solver`` to a gradient norm of ``tolerance``. ``inspect`` is shown trgpu's answer."""
    peer = is_peer(solver)
    meter = Meter(tolerance, limits, stop_at_tolerance=peer, synchronise=synchroniser(problem.x0))
    metered = _metered(problem, meter)
    problem.forget()
    if solver == TORCHMIN:
        from .torch_peer import as_torch_objective, torchmin_trust_ncg

        objective, start = as_torch_objective(metered)
        meter.time(lambda: torchmin_trust_ncg(objective, start))
    elif peer:
        try:
            meter.time(lambda: _scipy(solver, metered))
        except (ValueError, ArithmeticError) as error:
            meter.outcome = f"raised {type(error).__name__}"
    elif (result := meter.time(lambda: _trgpu(solver, metered, tolerance))) is not None:
        inspect(result.x)
        problem.forget()
        norm = gradient_norm(problem, result.x, problem.grad(result.x))
        run = meter.finish(norm, result.device, bool(result.success))
        return replace(run, value=float(problem.f(result.x)))
    return meter.finish(device=device_of(problem.x0))


def _metered(problem: Problem, meter: Meter) -> Problem:
    counted_f = meter.counted("values", problem.f)
    counted_grad = meter.counted("gradients", problem.grad)

    def f(x: Array) -> float:
        value = counted_f(x)
        meter.least_value = min(meter.least_value, float(value))
        return value

    def grad(x: Array) -> Array:
        g = counted_grad(x)
        meter.judge(gradient_norm, problem, x, g)
        return g

    return replace(
        problem,
        f=f,
        grad=grad,
        hvp=meter.counted("products", problem.hvp),
        hess=problem.hess and meter.counted("matrices", problem.hess),
    )


def _scipy(method: str, problem: Problem) -> Any:
    keywords: dict[str, Any] = {}
    if problem.bounds is not None:
        if method not in SCIPY_BOUNDED:
            raise NotImplementedError(f"{method} cannot honour bounds")
        keywords["bounds"] = scipy.optimize.Bounds(*problem.bounds)
    if method == "trust-exact":
        keywords["hess"] = problem.hess
    elif method not in SCIPY_BOUNDED:
        keywords["hessp"] = problem.hvp
    options = dict(_SCIPY_OPTIONS[method])
    return scipy.optimize.minimize(
        problem.f, problem.x0, method=method, jac=problem.grad, options=options, **keywords
    )


def _trgpu(method: str, problem: Problem, tolerance: float) -> Any:
    box = {} if problem.bounds is None else {"bounds": problem.bounds}
    hvp, method = (None, "auto") if method == GRADIENT_ONLY else (problem.hvp, method)
    return trgpu.minimize(
        problem.f, problem.grad, hvp, problem.x0, method=method, gtol=tolerance, **box
    )
