"""Whether a point is feasible, and how a constrained run says that it has ended."""

import math

from .._backends.vector import Table
from .._problems.path import Path
from .._termination.endings import Ending, Status
from .lagrangian import AugmentedLagrangian, AugmentedPoint


class Feasibility:
    def __init__(self, problem: AugmentedLagrangian, path: Path, ctol: float | None) -> None:
        self._problem, self._path, self._ctol = problem, path, ctol
        self._backend, self._eps = problem.backend, problem.backend.eps

    def holds(self, point: AugmentedPoint, digits: float = 0.5) -> bool:
        """Whether each row is met, and is on its limit if it has a multiplier: to within ``ctol``,
        or else to that share of x's ``digits``."""
        allowed = self._effects(point, 0.25 * self._eps ** (digits if self._ctol is None else 0.5))
        allowed = self._backend.xp.minimum(allowed, self._problem.own.most_violations)
        is_met = abs(point.residual) <= allowed
        if self._ctol is not None:
            is_met |= abs(point.residual) <= self._ctol
            is_met &= self._problem.violations(point) <= self._ctol
        return bool(is_met.all())

    def is_within(self, point: AugmentedPoint, ulps: float) -> bool:
        """Whether a change in x of so many units in the last place could account for r."""
        return bool((abs(point.residual) <= self._effects(point, ulps * self._eps)).all())

    def _effects(self, point: AugmentedPoint, change: float) -> Table:
        """What a relative ``change`` in x could do to each row."""
        # A variable at zero is given a small part of the size that x has had, up to 1.
        least = 1e-2 * min(self._path.largest_x_norm / math.sqrt(self._backend.size) or 1.0, 1.0)
        effects = self._problem.c.row_norms(point.rows, abs(point.x) + least)
        return change * effects + 4 * self._eps * abs(point.rows.values)

    def beyond_precision(self, point: AugmentedPoint) -> Ending | None:
        """The ending if all that ``ctol`` still objects to is round-off."""
        if self._ctol is None or not self.is_within(point, 4):
            return None
        advice = (
            f"ctol is beyond the precision of {self._backend.dtype}. Loosen it, or leave it out."
        )
        return Ending(Status.PRECISION_LIMIT, f"{advice} {self._worst(point)}")

    def verdict(self, ending: Ending) -> Ending:
        """The loop's own ending, at a feasible point."""
        if ending.status is Status.STALLED:
            return ending._replace(message=f"{ending.message} Check the same of the constraints.")
        if ending.status is not Status.CONVERGED:
            return ending
        return ending._replace(message=f"The constraints are met. {ending.message}")

    def failure(self, point: AugmentedPoint, ending: Ending) -> Ending:
        """The search for a feasible point has ended without one."""
        if ending.status not in (Status.CONVERGED, Status.UNBOUNDED):
            found = f"No feasible point has been found. {self._worst(point)} {ending.message}"
            return ending._replace(message=found)
        return Ending(
            Status.INFEASIBLE,
            f"The constraints cannot be met near x, which violates them as little as it can. "
            f"{self._worst(point)} Check that they agree with each other and with the bounds, or "
            "try another x0.",
        )

    def stalled(self, point: AugmentedPoint) -> Ending:
        return Ending(
            Status.STALLED,
            f"The multipliers do not converge. {self._worst(point)} Check the constraints' "
            "derivatives, and that the gradients of the active ones are not nearly dependent.",
        )

    def _worst(self, point: AugmentedPoint) -> str:
        violations = self._problem.violations(point)
        row = int((violations / self._problem.own.scales).argmax())
        name = self._problem.c.name_of(row)
        return f"The worst violation is {float(violations[row]):.3g}, in {name}."
