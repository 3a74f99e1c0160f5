"""The run's own subproblem at each point, solved as accurately as its progress calls for."""

import math
from dataclasses import dataclass, field

from .._models.dense import norm
from .._models.model import Model
from .._models.point import Point
from .._steps.methods import Method
from .._steps.newton import modified_newton_point
from .._steps.outcome import Outcome
from .._steps.secant import Secant
from .._steps.step import Step
from .._steps.subproblems import Subproblem, Subproblems, SubproblemsState
from .._stopping.tolerances import Tolerances
from .adaptation import Adaptation
from .forcing import Forcing
from .pace import Pace
from .radius import Radius

# After this many steps well inside the region, no Lanczos basis is stored for its boundary.
_SETTLED_AFTER = 2


@dataclass
class StepsState:
    subproblems: SubproblemsState
    pace: Pace
    forcing: Forcing = field(default_factory=Forcing)
    # How many steps in a row have stayed within half the radius.
    well_inside: int = 0


class Steps:
    def __init__(
        self,
        model: Model,
        method: Method,
        subproblems: Subproblems,
        radius: Radius,
        tolerances: Tolerances,
    ) -> None:
        self._adaptation = Adaptation(model, subproblems, radius)
        self.state = StepsState(subproblems.state, self._adaptation.pace)
        self._model, self._method, self._subproblems = model, method, subproblems
        self._radius, self._tolerances = radius, tolerances

    def at(self, point: Point) -> Subproblem:
        subproblems, method, radius = self._subproblems, self._method, self._radius
        curvature = self._model.curvature(point)
        if method.dense:
            curvature.matrix()  # Formed first, the matrix answers every later product.
        is_first = not radius.value
        if is_first:
            natural = subproblems.natural_radius(point, curvature)
            radius.begin(natural, point.size, self._model.backend.eps)
        fall = self._tolerances.fall_needed(point)
        effort = subproblems.effort._replace(
            tolerance=self.state.forcing.tolerance(fall),
            expects_boundary=self.state.well_inside < _SETTLED_AFTER,
        )
        if subproblems.learns(curvature):
            digits = -math.log10(fall) if fall else math.inf
            self._adaptation.learn(point, curvature, digits)
            if secant := self._adaptation.secant(point, curvature):
                return secant
            effort = self._adaptation.effort(point, effort, digits)
        preconditioner = subproblems.preconditioner(point, curvature)
        problem = subproblems.quadratic(point, curvature, preconditioner, radius.value, effort)
        curvature.products = 0
        if is_first and method.line_search:
            radius.allow_whole_step()
        elif is_first and self._model.is_fit and curvature.is_dense and point.size < 1e-3 * natural:
            # x0 suggests no length, and a fit is often nearly linear, so allow the whole step.
            whole = norm(modified_newton_point(problem)[0]) * problem.length_unit
            radius.begin(max(natural, 1.001 * whole * point.metric.unit), 0.0, 0.0)
        return subproblems.solve(point, problem, method.build)

    def note_step(
        self, subproblem: Subproblem, point: Point, trial: Point, step: Step, outcome: Outcome
    ) -> None:
        state = self.state
        is_inside = not step.on_boundary and step.length < 0.5 * self._radius.value
        state.well_inside = state.well_inside + 1 if is_inside else 0
        if subproblem.is_secant:
            state.forcing.restart()
        else:
            state.forcing.note_step(point, trial, not step.on_boundary)
        self._subproblems.note_step(point, step)
        if self._subproblems.learns(subproblem.problem.curvature):
            self._adaptation.note_step(subproblem, point, trial, step, outcome)

    def has_another_way(self, failed: Subproblem) -> bool:
        """After a quasi-Newton step has come to nothing, Newton's is tried from the same point."""
        if not isinstance(failed.method, Secant):
            return False
        self.state.pace.stop()
        self._radius.reopen(failed.method.first_length)
        return True

    def go_without_learning(self) -> None:
        self._adaptation.forget()

    def forget(self) -> None:
        """Drop what has been learned of B, which has proved unusable."""
        self._model.forget()
        self._subproblems.forget()
