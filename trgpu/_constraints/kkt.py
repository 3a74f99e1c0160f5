"""Newton's steps on the KKT conditions of a small problem, to finish the outer iteration.

Each solves a quadratic programme, so the active set may still change. A step that is no shorter
than the last must lower the ℓ₁ merit function. All are thrown away unless they converge to a point
where the Hessian has the right inertia.

Nocedal and Wright, Numerical Optimization, 2nd edition (2006), Algorithm 18.3.
"""

from typing import Any, NamedTuple

import numpy as np

from .._problems.dense import norm
from .._problems.summed_curvature import SummedCurvature
from .._problems.trouble import NumericalTrouble
from .lagrangian import AugmentedLagrangian, AugmentedPoint
from .quadratic_programme import Solution, quadratic_programme

_MOST_STEPS, _MOST_HALVINGS = 30, 4


class Finish(NamedTuple):
    point: AugmentedPoint
    y: np.ndarray
    # A penalty at which the augmented Lagrangian is convex there.
    penalty: float


class NewtonFinish:
    """It works on the host, in the region's variables, with the bounds as further rows."""

    def __init__(self, problem: AugmentedLagrangian, point: AugmentedPoint) -> None:
        self._problem, self._start, host, metric = problem, point, self._host, point.metric
        ones = np.ones(problem.backend.size)
        self._stretch = (
            ones if metric.weights is None else host(metric.weights) ** 0.5
        ) / metric.unit
        self._box = (
            np.outer([-np.inf, np.inf], ones)
            if problem.box is None
            else np.array([*map(host, problem.box)])
        )
        self._scales = np.r_[host(problem.own.scales), self._stretch]
        self._limits = np.c_[[host(problem.lower), host(problem.upper)], self._box] / self._scales

    def run(self, longest: float) -> Finish | None:
        problem, point, host, n = self._problem, self._start, self._host, self._stretch.size
        pushes = host(point.free_gradient) - host(point.gradient)
        duals, last = np.r_[host(point.multipliers), pushes] * self._scales, longest
        accuracy = problem.backend.eps ** (0.45 if problem.is_differenced else 0.55)
        weights = np.zeros(duals.size)
        for _ in range(_MOST_STEPS):
            if (found := self._step(point, duals)) is None:
                return None
            length = norm(found.s)
            weights = np.maximum(2 * abs(found.duals), (weights + abs(found.duals)) / 2)
            share, merit = min(longest / (length or 1.0), 1.0), self._merit(point, weights)
            for _ in range(_MOST_HALVINGS):
                trial = self._moved(point, found, share)
                is_contracting = share == 1 and length < 0.9 * last
                if (
                    is_contracting or self._merit(trial, weights) < merit
                ) and problem.differentiate(trial):
                    break
                share /= 3
            else:
                return None
            duals, last = duals + share * (found.duals - duals), min(last, length)
            y = (duals / self._scales)[:-n]
            problem.update_estimate(point, trial, problem.backend.from_host(y))
            point = trial
            if length <= accuracy * max(
                norm(host(point.x) / self._stretch), 1e-3 * problem.own.length
            ):
                return Finish(point, y, found.penalty) if found.penalty else None
        return None

    def _step(self, point: AugmentedPoint, duals: np.ndarray) -> Solution | None:
        problem, stretch, backend = self._problem, self._stretch, self._problem.backend
        try:
            hessians = problem.model_hessians(
                point, backend.from_host((duals / self._scales)[: -stretch.size])
            )
            H = SummedCurvature(backend, problem.curvature_source, hessians).matrix()
        except NumericalTrouble:
            return None
        jacobians = [f.linearise(part).dense_rows() for f, part, _ in problem.each(point, point.c)]
        with np.errstate(all="ignore"):
            rows = np.vstack([*jacobians, np.eye(stretch.size)]) / self._scales[:, None] * stretch
            g = self._host(point.base.gradient) * stretch
            least, limits = (
                norm(g) / problem.own.length or problem.own.penalty,
                self._limits - self._rows(point),
            )
            return quadratic_programme(
                H * stretch * stretch[:, None], g, rows, limits, duals, least
            )

    def _moved(self, point: AugmentedPoint, found: Solution, share: float) -> AugmentedPoint:
        (low, high), pushes = self._box, found.duals[-self._stretch.size :] * (share == 1)
        x = (self._host(point.x) + share * found.s * self._stretch).clip(low, high)
        # A variable that the programme holds on a bound is put exactly there.
        x = np.where(pushes > 0, high, np.where(pushes < 0, low, x))
        return self._problem.evaluate(self._problem.backend.from_host(x))

    def _merit(self, point: AugmentedPoint, weights: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            rows = self._rows(point)
            return point.base.value + weights @ abs(rows - rows.clip(*self._limits))

    def _rows(self, point: AugmentedPoint) -> np.ndarray:
        return np.r_[self._host(point.c), self._host(point.x)] / self._scales

    def _host(self, vector: Any) -> np.ndarray:
        return self._problem.backend.to_host(vector).astype(float)
