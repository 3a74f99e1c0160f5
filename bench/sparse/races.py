"""Times several solvers to one goal, by turns, and stores the outcome."""

import math
from collections.abc import Callable
from contextlib import suppress
from time import perf_counter
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import scipy.optimize

from trgpu._sparse import libraries

from .. import store
from ..solvers import with_one_blas_thread
from .data import SparseFit

# It solves the problem, and gives the figure that is to be no more than the goal.
Entrant = Callable[[], float]
OURS, OURS_WITH_EXTRA = "trgpu", "trgpu[sparse]"
_ROUNDS, _ENOUGH_SECONDS = 5, 8.0


class Finish(NamedTuple):
    seconds: float
    reached: float


def ours(solve: Entrant) -> dict[str, Entrant]:
    """With SuperLU, and with CHOLMOD if that is installed."""

    def without_extra() -> float:
        with patch.object(libraries, "cvxopt", lambda: None):
            return solve()

    return {OURS: without_extra} | ({OURS_WITH_EXTRA: solve} if libraries.cvxopt() else {})


@with_one_blas_thread
def race(title: str, n: int, goal: float, entrants: dict[str, Entrant]) -> dict[str, float]:
    """Each entrant's least time, or infinity if it fell short of the goal."""
    finishes: dict[str, list[Finish]] = {name: [] for name in entrants}
    for _ in range(_ROUNDS):
        for name, solve in entrants.items():
            if sum(finish.seconds for finish in finishes[name]) < _ENOUGH_SECONDS:
                began, reached = perf_counter(), solve()
                finishes[name].append(Finish(perf_counter() - began, float(reached)))
    best = {name: min(each) for name, each in finishes.items()}
    store.save("sparse", title.replace(" ", "-"), title=title, n=n, goal=goal, finishes=best)
    return {name: seconds if end <= goal else math.inf for name, (seconds, end) in best.items()}


def cost(fit: SparseFit, x: np.ndarray) -> float:
    return float(np.square(fit.residual(x)).sum() / 2)


def by_scipy(fit: SparseFit, goal: float, seconds: float) -> float:
    """With Marquardt's scaling, as SciPy's own guide to bundle adjustment advises."""
    deadline, least = perf_counter() + seconds, math.inf

    def residual(x: np.ndarray) -> Any:
        nonlocal least
        r = fit.residual(x)
        least = min(least, r @ r / 2)
        if least <= goal or perf_counter() > deadline:
            raise TimeoutError
        return r

    with suppress(TimeoutError):
        tests = {"ftol": None, "xtol": None, "gtol": 1e-15}
        scipy.optimize.least_squares(residual, fit.x0, fit.jacobian, x_scale="jac", **tests)
    return least
