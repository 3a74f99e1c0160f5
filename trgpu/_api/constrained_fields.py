"""What a result reports of its constraints."""

import math

import numpy as np

from .._backends.vector import Table
from .._constraints.lagrangian import AugmentedLagrangian, AugmentedPoint
from .._loop.fields import Describe, Fields
from .._problems.problem import Export


def constrained_fields(
    describe: Describe,
    problem: AugmentedLagrangian,
    point: AugmentedPoint,
    export: Export,
    is_final: bool,
) -> Fields:
    """Those of ``describe``, which is for the problem without its constraints, and theirs too."""
    backend, unit = problem.backend, problem.value_unit
    point = point if point.base else problem.unfinished or point
    base = point.base or problem.base.point_type(point.x, None, ())
    fields = describe(problem.base, base, export, is_final)
    # These would be the unconstrained problem's.
    fields |= {name: lambda: None for name in fields.keys() & {"hess_inv", "covariance", "stderr"}}
    if "optimality" in fields and point.has_gradient:
        fields["optimality"] = lambda: backend.largest(point.free_gradient) * unit * unit

    def multipliers() -> list[object]:
        if point.multipliers is None:
            return [export.array(np.full(size, np.nan)) for size in problem.c.sizes]
        return [export.array(y * (unit * unit)) for y in problem.c.split(_refined(problem, point))]

    def violation() -> float:
        return math.nan if point.rows is None else backend.largest(problem.violations(point))

    return fields | {"multipliers": multipliers, "constr_violation": violation}


def _refined(problem: AugmentedLagrangian, point: AugmentedPoint) -> Table:
    """y + ρr has ρ times the round-off in c. Within that, the last step's prediction is better."""
    own, xp, y = problem.own, problem.backend.xp, point.multipliers
    if own.duals is None or not point.scaled_norm > 0:
        return y
    doubt = problem.penalties * own.scales * (16 * problem.backend.eps * point.scaled_norm)
    return xp.minimum(xp.maximum(own.duals, y - doubt), y + doubt)
