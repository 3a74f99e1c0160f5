"""Inexact Newton steps, by one named method for the subproblem and nothing else.

Nocedal and Wright, Numerical Optimization, 2nd edition (2006), chapters 4 and 7.
"""

import math
from dataclasses import dataclass

from .._krylov.basics import KrylovLimits
from .._problems.curvature import Curvature
from .._problems.dense import norm
from .._problems.point import Point
from .._problems.stored import stored
from .._subproblems.context import Context
from .._subproblems.line_search import modified_newton_point
from .._subproblems.methods import NamedMethod
from .._subproblems.projected import within_bounds
from .._subproblems.proposal import Move, Proposal
from .._subproblems.subproblem import Subproblem, natural_radius
from .forcing import Forcing
from .strategy import Strategy

# After this many steps well inside the region, no Lanczos basis is stored for its boundary.
_SETTLED_AFTER = 2
# An x0 that is under this fraction of the Cauchy step suggests no length for the first radius.
NO_LENGTH = 1e-3


@dataclass
class NewtonState:
    forcing: Forcing = stored("forcing", Forcing)
    # How many steps in a row have stayed within half the radius.
    well_inside: int = stored("well_inside", 0)


class Newton(Strategy):
    def __init__(self, context: Context, method: NamedMethod) -> None:
        super().__init__(context)
        self.name, self._method, self._state = method.name, method, NewtonState()

    def propose(self, point: Point, radius: float) -> Proposal:
        return self.newton_steps(point, self._problem.curvature(point), radius)

    def newton_steps(self, point: Point, B: Curvature, radius: float) -> Proposal:
        context, method, is_first = self._context, self._method, not radius
        if method.is_dense:
            B.matrix()  # Formed first, the matrix answers every later product.
        radius = radius or self.first_radius(point, B)
        model = Subproblem.at(point, B, radius, self.limits(point), context.estimates)
        is_first_fit = is_first and self._problem.is_fit and B.is_dense
        if is_first_fit and point.scaled_norm < NO_LENGTH * radius:
            # With no length to go by, allow the whole Gauss-Newton step, which is often good.
            whole = norm(modified_newton_point(model)[0]) * model.length_unit * point.metric.unit
            radius = min(max(radius, 1.001 * whole), context.max_radius)
        solve = within_bounds(method.solve, self._problem.box, point.x)
        steps = solve(model, context.preconditioning.at(point, B), model.radius(radius))
        # If that first leap fails, the model is far from linear, and x's own size is a safer guide.
        fallback = (is_first_fit and point.scaled_norm) or math.inf
        return Proposal(steps, model, radius, fallback_radius=fallback)

    def accepted(self, move: Move) -> None:
        if move.proposal.model is None:
            return
        state, step = self._state, move.step
        is_inside = not step.on_boundary and step.length < 0.5 * move.radius
        state.well_inside = state.well_inside + 1 if is_inside else 0
        if move.start.grad_norm:
            state.forcing.update(move.end.grad_norm / move.start.grad_norm, not step.on_boundary)

    def states(self) -> dict[str, object]:
        return {"newton": self._state}

    def first_radius(self, point: Point, B: Curvature) -> float:
        least = self._context.estimates.least_first_radius
        return min(max(natural_radius(point, B), least), self._context.max_radius)

    def limits(self, point: Point) -> KrylovLimits:
        """How accurately to solve the subproblem at ``point``."""
        context, state = self._context, self._state
        _, max_iterations, basis_size, out_of_time = context.limits
        tolerance = state.forcing.tolerance(context.fall_needed(point))
        is_short_of_memory = context.preconditioning.selector.is_short_of_memory
        basis_size *= state.well_inside < _SETTLED_AFTER and not is_short_of_memory
        return KrylovLimits(tolerance, max_iterations, basis_size, out_of_time)
