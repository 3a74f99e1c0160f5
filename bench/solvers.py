"""Runs trgpu or a peer on a problem, to one gradient norm.

Peers keep their default algorithmic options. Their own stopping tests and iteration limits are
switched off, and they are stopped at the first gradient that is small enough, wherever they ask
for it. trgpu has to stop by itself, and is judged at the point that it returns.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.optimize

import trgpu

from .meter import UNLIMITED, Limits, Meter, Run
from .problems.base import Array, Problem, namespace

NO_LIMIT = 10**9
_SCIPY_OPTIONS: dict[str, dict[str, float]] = {
    "trust-ncg": {"gtol": 0.0},
    "trust-krylov": {"gtol": 0.0},
    "trust-exact": {"gtol": 0.0},
    "Newton-CG": {"xtol": 0.0},
    "L-BFGS-B": {"gtol": 0.0, "ftol": 0.0, "maxfun": NO_LIMIT},
}
SCIPY_MATRIX_FREE = ("trust-ncg", "trust-krylov", "Newton-CG", "L-BFGS-B")
TORCHMIN = "pytorch-minimize"


def is_peer(solver: str) -> bool:
    """Any other name is taken as a ``method`` of trgpu."""
    return solver in _SCIPY_OPTIONS or solver == TORCHMIN


def installed_matrix_free_peers() -> tuple[str, ...]:
    return SCIPY_MATRIX_FREE + ((TORCHMIN,) if find_spec("torchmin") else ())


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
        return meter.finish(gradient_norm(problem, result.x, problem.grad(result.x)), result.device)
    return meter.finish(device=device_of(problem.x0))


def _metered(problem: Problem, meter: Meter) -> Problem:
    counted_grad = meter.counted("gradients", problem.grad)

    def grad(x: Array) -> Array:
        g = counted_grad(x)
        meter.judge(gradient_norm, problem, x, g)
        return g

    return replace(
        problem,
        f=meter.counted("values", problem.f),
        grad=grad,
        hvp=meter.counted("products", problem.hvp),
        hess=problem.hess and meter.counted("matrices", problem.hess),
    )


def _scipy(method: str, problem: Problem) -> Any:
    keywords: dict[str, Any] = {}
    if problem.bounds is not None:
        if method != "L-BFGS-B":
            raise NotImplementedError(f"{method} cannot honour bounds")
        keywords["bounds"] = scipy.optimize.Bounds(*problem.bounds)
    if method == "trust-exact":
        keywords["hess"] = problem.hess
    elif method != "L-BFGS-B":
        keywords["hessp"] = problem.hvp
    options = {"maxiter": NO_LIMIT, **_SCIPY_OPTIONS[method]}
    return scipy.optimize.minimize(
        problem.f, problem.x0, method=method, jac=problem.grad, options=options, **keywords
    )


def _trgpu(method: str, problem: Problem, tolerance: float) -> Any:
    box = {} if problem.bounds is None else {"bounds": problem.bounds}
    return trgpu.minimize(
        problem.f, problem.grad, problem.hvp, problem.x0, method=method, gtol=tolerance, **box
    )
