"""The outer iteration: it updates the multipliers and the penalty between runs of the loop.

A subproblem is left as soon as a Newton step has solved its model, or its gradient is small beside
the change that is due in the multipliers. Only the last is solved to the end, so success rests on
the loop's own test.

Conn, Gould and Toint, A globally convergent augmented Lagrangian algorithm for optimization with
general constraints and simple bounds, SIAM J. Numer. Anal. 28 (1991). For the relative test,
Eckstein and Silva, A practical relative error criterion for augmented Lagrangians,
Math. Programming 141 (2013).
"""

import math
from dataclasses import dataclass

from .._backends.base import Vector
from .._backends.vector import Table
from .._loop.solver import Solver
from .._problems.point import Point
from .._problems.stored import stored
from .._termination.endings import Ending, Status
from .kkt import KktNewton, KktState
from .lagrangian import FIRST_PENALTY, AugmentedLagrangian, AugmentedPoint
from .verdicts import Feasibility

# The penalty grows by the first unless the residual falls to the second.
_GROWTH, _ENOUGH = 10.0, 0.25
# Newton's steps bear a large penalty. So it grows until the residual falls to the first, or it is
# the second multiple of f's typical curvature.
_NEWTON_FALL, _LARGE = 0.01, 1e9
_INEXACTNESS = 0.1
# Newton's steps have so many tries at one subproblem.
_MOST_STEPS = 25
# They polish a feasible x for so many subproblems that move it by less than this part of its size.
_MOST_POLISHES, _SLIGHT = 3, 1e-4
# After so many subproblems in a row that hardly lower the residual, f is set aside.
_MOST_IDLE = 3
# Only so many subproblems are left after one step, since nothing proves that to converge.
_MOST_SHORT, _MOST_SUBPROBLEMS = 40, 100
_LIMITS = (Status.MAX_ITERATIONS, Status.MAX_TIME, Status.STOPPED)


@dataclass
class OuterState:
    # The start, until a feasible point has been sought from there; and whether one has been found.
    start: Vector | None = stored("start")
    was_feasible: bool = stored("was_feasible", False)
    # Where and when this subproblem began; its value there, and the scaled residual's norm.
    anchor: Vector | None = stored("anchor")
    began_at: int = stored("began_at", 0)
    value: float = stored("value", 0.0)
    residual: float = stored("residual", math.inf)
    # The gradient's norm must fall below this.
    tolerance: float = stored("tolerance", math.inf)
    # How far the last subproblem moved x.
    move: float = stored("move", 0.0)
    subproblems: int = stored("subproblems", 0)
    idle: int = stored("idle", 0)
    polishes: int = stored("polishes", 0)


class OuterIteration(Solver):
    def __init__(self, inner: Solver, ctol: float | None) -> None:
        super().__init__(**vars(inner))
        assert isinstance(inner.context.problem, AugmentedLagrangian)
        self._problem, self._state = inner.context.problem, OuterState()
        sqp = (each.state for each in self.strategies if isinstance(each, KktNewton))
        self._own, self._newton = self._problem.own, next(sqp, KktState())
        self._feasibility = Feasibility(self._problem, inner.context.path, ctol)
        self.run.parts |= {"outer": self._state, "lagrangian": self._own}
        self.run.parts |= self._problem.c.states("constraints")
        self.run.parts["unconstrained"] = self._problem.base.state

    def _iterate(self, point: Point) -> Ending | None:
        assert isinstance(point, AugmentedPoint)
        state, own, run, feasibility = self._state, self._own, self.run, self._feasibility
        if run.interruption or not math.isfinite(point.grad_norm):
            return super()._iterate(point)
        if limit := self.termination.limit_reached(run.nit):
            is_feasible = own.has_objective and feasibility.holds(point)
            return super()._iterate(point) if is_feasible else limit
        residual = self._norm(point.residual)
        if state.anchor is None:
            state.start = point.x
            self._mark(point, residual, run.nit)
        if state.subproblems > _MOST_SUBPROBLEMS:
            return feasibility.stalled(point)
        has_strayed = residual > max(2 * state.residual, 0.1 * own.length)
        if has_strayed and not feasibility.is_within(point, 1e3):
            return self._go_back()
        if not own.has_objective:
            return self._seek_feasible_point(point, residual)
        if self._has_moved_on(point, residual):
            return None
        if (ending := super()._iterate(point)) is None or ending.status in _LIMITS:
            return ending
        if ending.status is Status.UNBOUNDED:
            if not feasibility.is_within(point, self._problem.backend.eps**-0.5):
                return self._go_back()
            # So far out, any violation is lost in round-off.
            return ending if state.was_feasible else self._set_f_aside(self._at(state.anchor))
        # With differences, another test would cost more than any polish is worth.
        if feasibility.holds(point) if self._problem.is_differenced else self._is_met(point):
            return feasibility.verdict(ending)
        # To raise the penalty after a solve that has failed would only make the next harder.
        may_raise = ending.status is Status.CONVERGED
        return feasibility.beyond_precision(point) or self._update(point, False, may_raise)

    def _has_moved_on(self, point: AugmentedPoint, residual: float) -> bool:
        """Change the subproblem if that is due, or take a step where a test would be wasted."""
        state, own, newton, problem = self._state, self._own, self._newton, self._problem
        nit, y = self.run.nit, problem.best_multipliers(point)
        steps = nit - state.began_at
        is_solved = newton.is_solved and own.duals is not None and state.subproblems < _MOST_SHORT
        is_slow = own.is_sqp and steps >= _MOST_STEPS
        is_flat = _slope(point) < min(state.tolerance, _INEXACTNESS * own.penalty * residual)
        if is_slow and self._is_too_stiff(point, y):
            own.y, own.penalty = y, own.penalty / _GROWTH
            self._begin(point)
        elif (is_solved or is_slow or is_flat) and not self._is_met(point):
            self._update(point, is_solved, may_raise=True)
        elif steps.bit_count() == 1 and problem.has_outgrown_scales(point):
            self._begin(point)
        elif nit and point.grad_norm and (not steps or self._is_test_premature(point)):
            self._step(point)
        return self.run.nit > nit

    def _is_too_stiff(self, point: AugmentedPoint, y: Table) -> bool:
        """Whether the penalty allows only short steps: by a row's curvature, or by round-off."""
        stiffness = self._own.penalty / self._curvature
        is_bent = self._residual_for(y) < self._newton.bend
        return (stiffness > 10 and is_bent) or (stiffness > 1e6 and self._is_met(point))

    def _is_test_premature(self, point: AugmentedPoint) -> bool:
        return self.termination.is_test_due(point) and not self._is_met(point)

    def _is_met(self, point: AugmentedPoint) -> bool:
        """Newton's steps gain digits so cheaply that they go on past the tolerance."""
        is_polished = self._own.is_sqp and self._state.polishes < _MOST_POLISHES
        return self._feasibility.holds(point, digits=0.75 if is_polished else 0.5)

    def _update(self, point: AugmentedPoint, is_solved: bool, may_raise: bool) -> Ending | None:
        """A Newton step that ``is_solved`` has predicted better multipliers than y + ρr."""
        state, own = self._state, self._own
        y = own.duals if is_solved else point.multipliers
        fall = (residual := self._residual_for(y)) / (state.residual or math.inf)
        is_feasible = own.is_sqp and self._feasibility.holds(point)
        # While the penalty is merely too small, each rise in it moves x further than the last.
        before, state.move = state.move, _distance(point, state.anchor)
        is_idle = fall > 0.9 and state.move <= 2 * before and not is_feasible
        is_polish = is_feasible and state.move <= _SLIGHT * max(point.scaled_norm, own.length)
        state.idle, state.polishes = (state.idle + 1) * is_idle, (state.polishes + 1) * is_polish
        if state.idle >= _MOST_IDLE:
            return self._set_f_aside(point)
        # A residual is no fault of the penalty's if it costs little beside what has been gained.
        gain = 2 * (state.value - point.value)
        fall = min(fall or math.inf, residual * (own.penalty / gain) ** 0.5 if gain > 0 else 1.0)
        growth = _GROWTH if fall > _ENOUGH and may_raise and not is_feasible else 1.0
        if is_solved or is_feasible:
            room = _LARGE * self._curvature / own.penalty
            growth = max(growth, min(min(fall, 1.0) / _NEWTON_FALL, room))
            # No penalty lowers what the constraints' curvature adds to the residual.
            growth = max(min(growth, residual / (self._newton.bend or 1e-300)), 1.0)
        own.y, own.penalty = y, own.penalty * growth
        return self._begin(point)

    def _go_back(self) -> Ending | None:
        """The penalty is too small to hold x near the feasible set."""
        self._own.penalty *= _GROWTH
        self.radius.value = min(self.radius.value, self._own.length)
        return self._begin(self._at(self._state.anchor))

    def _set_f_aside(self, point: AugmentedPoint) -> Ending | None:
        self._own.y, self._own.has_objective = (
            self._problem.backend.xp.zeros_like(self._own.y),
            False,
        )
        self._problem.forget()
        return self._begin(point)

    def _seek_feasible_point(self, point: AugmentedPoint, residual: float) -> Ending | None:
        """Minimise the violation alone: from here, and failing that from the start."""
        state, own, ending = self._state, self._own, None
        if residual > 1e-6 * state.residual:
            ending = super()._iterate(point)
            if ending is None or ending.status in _LIMITS:
                return ending
        if ending is None or self._feasibility.holds(point):
            own.has_objective, own.penalty = True, own.penalty * _GROWTH
            state.was_feasible, state.idle = True, 0
            self._problem.forget()
            return self._begin(point, state.residual)
        if ending.status is Status.CONVERGED and _slope(point) > 1e-3 * own.penalty * residual:
            own.penalty *= _GROWTH**3  # A tolerance that was meant for f has ended it early.
            return self._begin(point)
        if state.start is None:
            return self._feasibility.failure(point, ending)
        start, state.start, own.scales = self._at(state.start), None, None
        # What the dead end drove the penalty to would allow only short steps.
        own.penalty = FIRST_PENALTY * _GROWTH * self._curvature
        return self._begin(start)

    def _at(self, x: Vector | None) -> AugmentedPoint:
        assert x is not None
        self._problem.forget()
        self._problem.differentiate(point := self._problem.evaluate(x))
        return point

    def _begin(self, point: AugmentedPoint, least_residual: float = 0.0) -> Ending | None:
        """Start the next subproblem at ``point``, with the y and ρ that have been chosen."""
        problem, path, start = self._problem, self.context.path, self.run.point
        point.metric, problem.state.noise, self._newton.is_solved = start.metric, 0.0, False
        problem.rescale(point)
        problem.differentiate(end := problem.reweighed(point))
        # The fall so far is kept, though what it was a fall in has changed.
        path.first_value += end.value - start.value
        if length := _distance(start, end.x):
            path.extend(start, end, length, has_used_b=False)
        self.context.preconditioning.selector.expire()
        self.termination.restart()
        self.recovery.restart()
        self.radius.widen(2 * self._norm(end.residual))
        problem.move_to(end)
        self._state.subproblems += 1
        self._mark(end, max(self._norm(point.residual), least_residual), self.run.nit + 1)
        self.run.arrive(end, length)
        return None

    def _mark(self, point: AugmentedPoint, residual: float, nit: int) -> None:
        state = self._state
        state.anchor, state.residual, state.began_at = point.x, residual, nit
        state.tolerance, state.value = _INEXACTNESS * _slope(point), point.value

    def _norm(self, residual: Table) -> float:
        return self._problem.backend.norm(residual / self._own.scales)

    def _residual_for(self, y: Table) -> float:
        return self._norm((y - self._own.y) / self._problem.penalties)

    @property
    def _curvature(self) -> float:
        return self._own.slope / self._own.length


def _slope(point: Point) -> float:
    return point.scaled_grad_norm / point.metric.unit


def _distance(start: Point, x: Vector | None) -> float:
    assert x is not None
    metric = start.metric
    move = metric.backend.combine(metric.backend.empty(), (1.0, x), (-1.0, start.x))
    return metric.length(move) * metric.unit
