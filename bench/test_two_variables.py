"""Overhead at the small end: Rosenbrock's function of two variables, against trust-exact."""

from collections.abc import Callable
from statistics import median
from timeit import timeit
from typing import Any

import numpy as np
import scipy.optimize

import trgpu

from . import store
from .settings import Settings

TOLERANCE, ROUNDS = 1e-8, 51
START = np.array([-1.2, 1.0])


def f(x: np.ndarray) -> float:
    a, b = x
    return 100 * (b - a * a) ** 2 + (1 - a) ** 2


def grad(x: np.ndarray) -> np.ndarray:
    a, b = x
    return np.array([-400 * a * (b - a * a) - 2 * (1 - a), 200 * (b - a * a)])


def hess(x: np.ndarray) -> np.ndarray:
    a, b = x
    return np.array([[1200 * a * a - 400 * b + 2, -400 * a], [-400 * a, 200]])


CALLS: dict[str, Callable[[], Any]] = {
    "auto, given the matrix": lambda: trgpu.minimize(
        f, grad, None, START, hess=hess, gtol=TOLERANCE
    ),
    "auto, given products": lambda: trgpu.minimize(
        f, grad, lambda x, v: hess(x) @ v, START, gtol=TOLERANCE
    ),
    "trust-exact": lambda: scipy.optimize.minimize(
        f, START, method="trust-exact", jac=grad, hess=hess, options={"gtol": TOLERANCE}
    ),
}


def test_two_variables(settings: Settings, once: Callable[..., Any]) -> None:
    for name, call in CALLS.items():
        assert np.linalg.norm(grad(call().x)) <= TOLERANCE, name
    # Taking turns spreads any drift in the machine's speed over all of them.
    rounds = once(lambda: [[timeit(c, number=1) for c in CALLS.values()] for _ in range(ROUNDS)])
    seconds = dict(zip(CALLS, map(median, zip(*rounds, strict=True)), strict=True))
    store.save("two-variables", "rosenbrock", seconds=seconds)
    listed = "; ".join(f"{name}: {1e3 * taken:.1f} ms" for name, taken in seconds.items())
    settings.require(max(seconds.values()) == seconds["trust-exact"], listed)
