"""A constrained problem in the forms that each solver takes, and the solvers."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
from scipy.optimize import Bounds, NonlinearConstraint

import trgpu

Array = Any
MOST_ITERATIONS = 3000


@dataclass(frozen=True)
class Model:
    """Minimise f with ``lower`` ≤ c(x) ≤ ``upper``, inside ``bounds``."""

    f: Callable[[Array], float]
    grad: Callable[[Array], Array]
    hess: Callable[[Array], Array]
    c: Callable[[Array], Array]
    jac: Callable[[Array], Array]
    # (x, y) ↦ Σ yᵢ ∇²cᵢ
    c_hess: Callable[[Array, Array], Array]
    lower: Array
    upper: Array
    bounds: Bounds
    x0: Array

    def violation(self, x: Array) -> float:
        c = self.c(x)
        gaps = self.lower - c, c - self.upper, self.bounds.lb - x, x - self.bounds.ub
        return float(np.concatenate(gaps).max(initial=0))


class Run(NamedTuple):
    x: Array
    success: bool
    status: str
    values: int
    gradients: int
    seconds: float


def timed(solve: Callable[[], Any]) -> Run:
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        result = solve()
    status, seconds = (
        getattr(result.status, "name", str(result.status)),
        time.perf_counter() - began,
    )
    return Run(result.x, bool(result.success), status, result.nfev, result.get("njev", 0), seconds)


def by_trgpu(model: Model, derivatives: int = 2, **options: Any) -> Run:
    """With so many orders of ``derivatives``."""
    given = {"jac": model.jac} if derivatives else {}
    given |= {"hess": model.c_hess} if derivatives == 2 else {}
    constraint = NonlinearConstraint(model.c, model.lower, model.upper, **given)
    options |= {"bounds": model.bounds, "constraints": constraint, "maxiter": MOST_ITERATIONS}
    grad, hess = model.grad if derivatives else None, model.hess if derivatives == 2 else None
    return timed(lambda: trgpu.minimize(model.f, grad, None, model.x0, hess=hess, **options))


def by_scipy(model: Model, method: str, seconds: float = np.inf) -> Run:
    """Each has a tolerance that is tight enough for the test of a solution."""
    deadline = time.perf_counter() + seconds

    def callback(intermediate_result: Any) -> None:
        if time.perf_counter() > deadline:
            raise StopIteration

    constraint = NonlinearConstraint(model.c, model.lower, model.upper, model.jac, model.c_hess)
    given = {"jac": model.grad, "bounds": model.bounds, "constraints": constraint}
    options = {"maxiter": MOST_ITERATIONS, "ftol": 1e-10}
    if method == "trust-constr":
        given |= {"hess": model.hess, "callback": callback}
        options = {"maxiter": MOST_ITERATIONS, "gtol": 1e-13}
    return timed(
        lambda: scipy.optimize.minimize(model.f, model.x0, method=method, options=options, **given)
    )
