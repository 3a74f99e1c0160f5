"""An SR1 estimate of those terms of the Lagrangian's Hessian that would have to be differenced.

Nocedal and Wright, Numerical Optimization, 2nd edition (2006), sections 6.2 and 18.3.
"""

from dataclasses import dataclass

import numpy as np

from .._problems.curvature import Curvature, FormedCurvature
from .._problems.dense import all_finite, eigh, norm
from .._problems.differenced_curvature import DifferencedCurvature
from .._problems.quasi_newton import sr1_correction
from .._problems.stored import stored
from .lagrangian import AugmentedLagrangian, AugmentedPoint


@dataclass
class SecantState:
    matrix: np.ndarray | None = stored("sr1")
    # Whether it is other than the differences here; whether those are wanted; and whether it has f.
    is_stale: bool = stored("is_stale", True)
    is_due: bool = stored("is_due", False)
    has_f: bool = stored("has_f", True)


class SecantHessian:
    """It begins as zero, and is differenced only once its steps have failed."""

    def __init__(self, problem: AugmentedLagrangian) -> None:
        self._problem, self.state = problem, SecantState()
        self._zeros = np.zeros((problem.backend.size,) * 2)

    @property
    def _matrix(self) -> np.ndarray:
        return self._zeros if self.state.matrix is None else self.state.matrix

    def in_place_of(self, hessians: list[Curvature], is_convex: bool) -> list[Curvature]:
        """``hessians``, with the estimate for the differenced ones."""
        problem, state = self._problem, self.state
        differenced = [each for each in hessians if isinstance(each, DifferencedCurvature)]
        is_free = any(each.is_formed for each in differenced)
        if state.is_due or is_free or state.has_f != problem.own.has_objective:
            state.matrix = sum((each.matrix() for each in differenced), self._zeros)
            state.is_stale, state.is_due, state.has_f = False, False, problem.own.has_objective
        matrix = self._matrix
        if is_convex and state.is_stale:
            values, vectors = eigh(matrix)
            matrix = vectors * values.clip(0) @ vectors.T
        estimate = FormedCurvature(problem.backend, problem.curvature_source, matrix)
        return [*(each for each in hessians if each not in differenced), estimate]

    def update(self, old: AugmentedPoint, new: AugmentedPoint) -> bool:
        """False if the step was too short to learn from."""
        problem, state, host = self._problem, self.state, self._problem.backend.to_host
        B = problem.base.measured_curvature(new.base) if state.has_f else None
        y, matrix = problem.best_multipliers(new), self._matrix
        pulls = [host(problem.c.backward(p.rows, y, only_differenced=True)[0]) for p in (old, new)]
        slopes = [host(p.base.gradient) * isinstance(B, DifferencedCurvature) for p in (old, new)]
        s, change = host(new.x).astype(float) - host(old.x), np.diff([pulls, slopes], axis=1).sum(0)
        noise = problem.gradient_accuracy * (norm(pulls[1]) + norm(slopes[1]))
        with np.errstate(all="ignore"):
            correction = sr1_correction(s, change[0], predicted := matrix @ s, np.dot)
            # Over a very short step, the estimate's error may be lost among the gradients' own.
            is_clear = norm(change[0] - predicted) > 1e3 * noise
        if is_clear and correction is not None and all_finite(correction):
            state.matrix = matrix + correction
        state.is_stale = True
        return bool(is_clear)

    def discard(self) -> bool:
        """Have it differenced afresh. False if that has just been done."""
        self.state.is_due = self.state.is_stale
        return self.state.is_stale
