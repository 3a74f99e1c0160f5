"""Whether a point is feasible, and what a constrained run reports."""

import math
from functools import partial

import numpy as np

from .._backends.vector import Table
from .._loop.fields import Describe, Fields
from .._problems.path import Path
from .._problems.point import Point
from .._problems.problem import Export
from .._termination.endings import Ending, Status
from .lagrangian import AugmentedLagrangian, AugmentedPoint


class Feasibility:
    def __init__(self, problem: AugmentedLagrangian, path: Path, ctol: float | None) -> None:
        self._problem, self._path, self._ctol = problem, path, ctol

    def holds(self, point: AugmentedPoint, is_running_off: bool = False) -> bool:
        """Whether each row is met, and is on its limit if it has a multiplier."""
        allowed = self._allowed(point, 0.25 * self._problem.backend.eps**0.5)
        residuals = abs(point.residual)
        if not is_running_off:
            allowed = self._problem.backend.xp.minimum(allowed, self._problem.own.most_violations)
        if self._ctol is None or is_running_off:
            return bool((residuals <= allowed).all())
        is_met = self._problem.violations(point) <= self._ctol
        return bool((is_met & ((residuals <= allowed) | (residuals <= self._ctol))).all())

    def _allowed(self, point: AugmentedPoint, change: float) -> Table:
        """What a relative ``change`` in x could do to each row."""
        backend = self._problem.backend
        # A variable at zero is given a small part of the size that x has had, up to 1.
        least = 1e-2 * min(self._path.largest_x_norm / math.sqrt(backend.size) or 1.0, 1.0)
        effects = self._problem.row_norms(point, abs(point.x) + least)
        return change * effects + 4 * backend.eps * abs(point.c)

    def beyond_precision(self, point: AugmentedPoint) -> Ending | None:
        """The ending if all that ``ctol`` still objects to is round-off."""
        backend = self._problem.backend
        if (
            self._ctol is None
            or (abs(point.residual) > self._allowed(point, 4 * backend.eps)).any()
        ):
            return None
        advice = f"ctol is beyond the precision of {backend.dtype}. Loosen it, or leave it out."
        return Ending(Status.PRECISION_LIMIT, f"{advice} {self._worst(point)}")

    def verdict(self, ending: Ending) -> Ending:
        """The loop's own ending, at a feasible point."""
        if ending.status is not Status.CONVERGED:
            return ending
        return ending._replace(message=f"The constraints are met. {ending.message}")

    def failure(self, point: AugmentedPoint, ending: Ending) -> Ending:
        """The search for a feasible point has ended without one."""
        if ending.status is not Status.CONVERGED:
            found = f"No feasible point has been found. {self._worst(point)} {ending.message}"
            return ending._replace(message=found)
        return Ending(
            Status.INFEASIBLE,
            f"The constraints cannot be met near x, which violates them as little as it can. "
            f"{self._worst(point)} Check that they agree with each other and with the bounds, or "
            "try another x0.",
        )

    def stalled(self, point: Point) -> Ending:
        assert isinstance(point, AugmentedPoint)
        return Ending(
            Status.STALLED,
            f"The multipliers do not converge. {self._worst(point)} Check the constraints' "
            "derivatives, and that the gradients of the active ones are not nearly dependent.",
        )

    def _worst(self, point: AugmentedPoint) -> str:
        problem = self._problem
        violations = problem.violations(point)
        row = int((violations / problem.own.scales).argmax())
        function, rows = next(
            each for each in zip(problem.functions, problem.rows, strict=True) if row < each[1].stop
        )
        which = f"row {row - rows.start} of " if rows.stop - rows.start > 1 else ""
        return f"The worst is {which}{function.name}, which is out by {float(violations[row]):.3g}."


def constrained_fields(describe: Describe) -> Describe:
    """``describe``, which is for the problem without its constraints, with their fields too."""
    return partial(_fields, describe)


def _fields(
    describe: Describe,
    problem: AugmentedLagrangian,
    point: AugmentedPoint,
    export: Export,
    is_final: bool,
) -> Fields:
    backend, unit = problem.backend, problem.value_unit
    base = point.base or problem.base.point_type(point.x, None, ())
    fields = describe(problem.base, base, export, is_final)
    # These would be the unconstrained problem's.
    fields |= {name: lambda: None for name in fields.keys() & {"hess_inv", "covariance", "stderr"}}
    if "optimality" in fields and point.has_gradient:
        fields["optimality"] = lambda: backend.largest(point.free_gradient) * unit * unit

    def multipliers() -> list[object]:
        if point.multipliers is None:
            return [export.array(np.full(r.stop - r.start, np.nan)) for r in problem.rows]
        return [export.array(point.multipliers[rows] * (unit * unit)) for rows in problem.rows]

    def violation() -> float:
        return math.nan if point.c is None else backend.largest(problem.violations(point))

    return fields | {"multipliers": multipliers, "constr_violation": violation}
