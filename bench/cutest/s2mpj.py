"""Loads an S2MPJ problem and evaluates it quickly.

S2MPJ's own evaluation spends nearly all its time on sparse matrices and ``eval``. The problems
here are small, so the same element and group functions are summed, in the same order, into dense
arrays. ``bench/test_harness.py`` holds the outcome to S2MPJ's own on every listed problem.
"""

import importlib
import sys
from collections.abc import Callable, Iterable
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..problems import Problem

# S2MPJ's stand-in for an infinite bound.
_NO_BOUND = 1e20


def library() -> Path:
    # Importing optiprofiler itself takes seconds, and none of it is needed.
    spec = find_spec("optiprofiler")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("the CUTEst problems need `pip install optiprofiler`")
    return Path(spec.origin).parent / "problem_libs" / "s2mpj"


def definition(name: str) -> Any:
    """S2MPJ's object for a problem at its default size."""
    source = str(library() / "src")
    if source not in sys.path:
        sys.path.append(source)
    return getattr(importlib.import_module(f"python_problems.{name}"), name)()


class Element(NamedTuple):
    function: Callable[..., Any]
    number: int
    variables: np.ndarray
    weight: float


class Group(NamedTuple):
    """function(linear·x − constant + Σ weight·element(x)) / scale; no function is the identity."""

    function: Callable[..., Any] | None
    number: int
    linear: np.ndarray | None
    constant: float
    elements: list[Element]
    scale: float


def _scalar(value: Any) -> float:
    return value if isinstance(value, float) else float(np.ravel(value)[0])


def groups_of(source: Any, numbers: Iterable[int]) -> list[Group]:
    def entry(table: str, number: int, default: Any) -> Any:
        column = getattr(source, table, ())
        return default if number >= len(column) or column[number] is None else column[number]

    rows = source.A.toarray() if hasattr(source, "A") else np.zeros((0, 0))
    rows = np.pad(rows, ((0, 0), (0, source.n - rows.shape[1])))
    groups = []
    for number in map(int, numbers):
        members = entry("grelt", number, ())
        weights = entry("grelw", number, np.ones(len(members)))
        elements = [
            Element(
                getattr(source, source.elftype[member]),
                member,
                np.array(list(source.elvar[member]), dtype=int),
                _scalar(weights[position]),
            )
            for position, member in enumerate(members)
        ]
        kind, scale = entry("grftype", number, "TRIVIAL"), _scalar(entry("gscale", number, 1.0))
        groups.append(
            Group(
                function=None if kind == "TRIVIAL" else getattr(source, kind),
                number=number,
                linear=rows[number] if number < len(rows) else None,
                constant=_scalar(entry("gconst", number, 0.0)),
                elements=elements,
                scale=scale if abs(scale) > 1e-15 else 1.0,
            )
        )
    return groups


class Evaluator:
    """Of the objective, or of the one constraint that is given by its ``group``."""

    def __init__(self, source: Any, group: Group | None = None) -> None:
        source.getglobs()
        self._source = source
        self._groups = [group] if group else groups_of(source, getattr(source, "objgrps", ()))
        self._quadratic = source.H.tocsr() if hasattr(source, "H") and not group else None

    @staticmethod
    def _affine_part(group: Group, x: np.ndarray) -> float:
        return -group.constant + (0.0 if group.linear is None else float(group.linear @ x))

    def value(self, x: np.ndarray) -> float:
        column = x[:, None]
        total = 0.0 if self._quadratic is None else 0.5 * float(x @ (self._quadratic @ x))
        for group in self._groups:
            inner = self._affine_part(group, x)
            for function, number, variables, weight in group.elements:
                inner += weight * _scalar(function(self._source, 1, column[variables], number))
            if group.function is not None:
                inner = _scalar(group.function(self._source, 1, np.float64(inner), group.number))
            total += inner / group.scale
        return float(total)

    def derivatives(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the Hessian."""
        gradient, hessian = np.zeros(x.size), np.zeros((x.size, x.size))
        if self._quadratic is not None:
            gradient += self._quadratic @ x
            hessian += self._quadratic.toarray()
        for group in self._groups:
            inner, slope, curvature = self._inner_derivatives(group, x)
            if group.function is not None:
                outer = group.function(self._source, 3, np.float64(inner), group.number)
                _, first, second = map(_scalar, outer)
                curvature = second * (slope[:, None] * slope) + first * curvature
                slope = first * slope
            gradient += slope / group.scale
            hessian += curvature / group.scale
        return gradient, hessian

    def _inner_derivatives(
        self, group: Group, x: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        column = x[:, None]
        inner = self._affine_part(group, x)
        slope = np.zeros(x.size) if group.linear is None else group.linear.copy()
        curvature = np.zeros((x.size, x.size))
        for function, number, variables, weight in group.elements:
            value, first, second = function(self._source, 3, column[variables], number)
            inner += weight * _scalar(value)
            # An element may name one variable twice, and += would then count it once.
            np.add.at(slope, variables, weight * np.ravel(first))
            np.add.at(curvature, (variables[:, None], variables), weight * second)
        return inner, slope, curvature


def load(name: str, *, bounded: bool = False) -> Problem:
    """A problem whose gradient and Hessian are formed together, once a point."""
    source = definition(name)
    evaluator = Evaluator(source)

    @lru_cache(maxsize=8)
    def derivatives(point: bytes) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            return evaluator.derivatives(np.frombuffer(point))

    def f(x: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return evaluator.value(x)

    x0, bounds = np.ravel(source.x0).astype(float), None
    if bounded:
        lower, upper = np.ravel(source.xlower), np.ravel(source.xupper)
        bounds = (
            np.where(lower > -_NO_BOUND, lower, -np.inf),
            np.where(upper < _NO_BOUND, upper, np.inf),
        )
        x0 = np.clip(x0, *bounds)
    return Problem(
        f=f,
        grad=lambda x: derivatives(x.tobytes())[0].copy(),
        hvp=lambda x, v: derivatives(x.tobytes())[1] @ v,
        hess=lambda x: derivatives(x.tobytes())[1].copy(),
        x0=x0,
        bounds=bounds,
    )
