"""The outer iteration: it updates the multipliers and the penalty between runs of the loop.

A subproblem is left as soon as its gradient is small beside the change that is due in the
multipliers. Only the last is solved to the end, so success rests on the loop's own test.

Conn, Gould and Toint, A globally convergent augmented Lagrangian algorithm for optimization with
general constraints and simple bounds, SIAM J. Numer. Anal. 28 (1991). For the relative test,
Eckstein and Silva, A practical relative error criterion for augmented Lagrangians,
Math. Programming 141 (2013).
"""

import math
from dataclasses import dataclass

from .._backends.base import Vector
from .._loop.solver import Solver
from .._problems.point import Point
from .._problems.stored import stored
from .._termination.endings import Ending, Status
from .kkt import NewtonFinish
from .lagrangian import FIRST_PENALTY, AugmentedLagrangian, AugmentedPoint
from .verdicts import Feasibility

# The penalty grows by the first unless the residual falls by the second.
_GROWTH, _ENOUGH = 10.0, 0.25
_INEXACTNESS = 0.1
# A small problem's subproblem is left after this many steps.
_MOST_STEPS = 25
# After so many subproblems in a row that hardly lower the residual, f is set aside.
_MOST_IDLE = 3
_MOST_SUBPROBLEMS = 100
_LIMITS = (Status.MAX_ITERATIONS, Status.MAX_TIME, Status.STOPPED)


@dataclass
class OuterState:
    # The start, until a feasible point has been sought from there.
    start: Vector | None = stored("start")
    # Where and when this subproblem began, and the largest scaled residual that the last one left.
    anchor: Vector | None = stored("anchor")
    began_at: int = stored("began_at", 0)
    residual: float = stored("residual", math.inf)
    # The gradient's norm must fall below this. Zero has the subproblem solved to the end.
    tolerance: float = stored("tolerance", math.inf)
    # How far the last subproblem moved x.
    move: float = stored("move", 0.0)
    subproblems: int = stored("subproblems", 0)
    idle: int = stored("idle", 0)


class OuterIteration(Solver):
    def __init__(self, inner: Solver, ctol: float | None, is_dense: bool) -> None:
        super().__init__(**vars(inner))
        assert isinstance(inner.context.problem, AugmentedLagrangian)
        self._problem, self._state, self._is_dense = inner.context.problem, OuterState(), is_dense
        self._feasibility = Feasibility(self._problem, inner.context.path, ctol)
        self.run.parts |= {"outer": self._state, **self._problem.states()}

    def _iterate(self, point: Point) -> Ending | None:
        assert isinstance(point, AugmentedPoint)
        state, own, run = self._state, self._problem.own, self.run
        if run.interruption or not math.isfinite(point.grad_norm):
            return super()._iterate(point)
        if limit := self.termination.limit_reached(run.nit):
            is_feasible = own.has_objective and self._feasibility.holds(point)
            return super()._iterate(point) if is_feasible else limit
        if state.anchor is None:
            state.start = point.x
            self._look_ahead(point)
            self._mark(point, self._residual(point))
        residual = self._residual(point)
        if state.subproblems > _MOST_SUBPROBLEMS:
            return self._feasibility.stalled(point)
        if residual > max(100 * state.residual, 10 * own.length):
            return self._go_back()
        if not own.has_objective:
            return self._seek_feasible_point(point)
        if self._is_dense and run.nit - state.began_at >= _MOST_STEPS:
            if not self._has_finished(point):
                self._when_slow(point)
            return None
        ending = None
        if not _slope(point) < min(state.tolerance, _INEXACTNESS * self._change(point)):
            ending = super()._iterate(point)
            if ending is None or ending.status in _LIMITS:
                return ending
        is_unbounded = ending is not None and ending.status is Status.UNBOUNDED
        is_feasible = self._feasibility.holds(point, is_unbounded)
        # A model that looks far ahead is too stiff to vouch for an ending.
        if ending is not None and is_feasible and (is_unbounded or own.most_reach < math.inf):
            return self._conclude(point, ending)
        if ending is not None and (beyond := self._feasibility.beyond_precision(point)):
            return beyond
        if is_unbounded:
            return self._go_back()
        if not self._has_finished(point):
            # To raise the penalty after a solve that has failed would only make the next harder.
            self._update(point, is_feasible, ending is None or ending.status is Status.CONVERGED)
        return None

    def _conclude(self, point: AugmentedPoint, ending: Ending) -> Ending | None:
        """Under a vast penalty the round-off in ρr hides f's gradient, and any x seems solved."""
        problem, own = self._problem, self._problem.own
        slope = max(own.slope, problem.slope_of_f(point))
        most = slope / own.length * problem.backend.eps**-0.75
        if ending.status is Status.CONVERGED and own.penalty > most and _slope(point) > 0.1 * slope:
            self._state.subproblems += 1
            own.penalty = most / _GROWTH**3
            self._begin(point)
            return None
        return self._feasibility.verdict(ending)

    def _update(self, point: AugmentedPoint, is_feasible: bool, may_raise: bool) -> None:
        state, own, residual = self._state, self._problem.own, self._residual(point)
        state.subproblems += 1
        # While the penalty is merely too small, each rise in it moves x further than the last.
        before, state.move = state.move, _distance(point, state.anchor)
        is_idle = residual > 0.9 * state.residual and state.move <= 2 * before
        state.idle = state.idle + 1 if is_idle and not is_feasible else 0
        if state.idle >= _MOST_IDLE:
            own.y, own.has_objective, own.estimate = 0 * point.c, False, None
            return self._begin(point)
        is_slow = residual > _ENOUGH * state.residual and may_raise and not is_feasible
        own.y, own.penalty = point.multipliers, own.penalty * (_GROWTH if is_slow else 1.0)
        return self._begin(point, is_last=is_feasible)

    def _has_finished(self, point: AugmentedPoint) -> bool:
        """Try Newton's steps. The subproblem that follows them has only to confirm their end."""
        problem, own = self._problem, self._problem.own
        longest = min(self.context.max_radius, 10 * max(own.length, point.scaled_norm))
        if not (self._is_dense and (finish := NewtonFinish(problem, point).run(longest))):
            return False
        if _distance(point, finish.point.x) > self.context.max_radius:
            return False
        self._state.subproblems += 1
        own.y, own.penalty = problem.backend.from_host(finish.y), _GROWTH * finish.penalty
        self._begin(finish.point, is_last=True)
        return True

    def _when_slow(self, point: AugmentedPoint) -> None:
        """Beside a curved constraint, too large a penalty allows only short steps."""
        own = self._problem.own
        if self._residual(point) > 1e-3 * own.length:
            return self._update(point, is_feasible=False, may_raise=True)
        least = FIRST_PENALTY * self._problem.slope_of_f(point) / own.length
        own.penalty = max(own.penalty / _GROWTH, min(own.penalty, least))
        return self._begin(point, is_last=not self._state.tolerance)

    def _go_back(self) -> Ending | None:
        """The penalty is too small to hold x near the feasible set."""
        self._state.subproblems += 1
        self._problem.own.penalty *= _GROWTH
        self.radius.value = min(self.radius.value, self._problem.own.length)
        self._begin(self._revisited(self._state.anchor))
        return None

    def _seek_feasible_point(self, point: AugmentedPoint) -> Ending | None:
        """Minimise the violation alone: from here, and failing that from the start."""
        state, own, before, ending = self._state, self._problem.own, self._state.residual, None
        if self._residual(point) > 1e-6 * before:
            ending = super()._iterate(point)
            if ending is None or ending.status in _LIMITS:
                return ending
        state.subproblems += 1
        if ending is None or self._feasibility.holds(point):
            own.has_objective, own.estimate, own.penalty = True, None, own.penalty * _GROWTH
            state.idle = 0
            self._begin(point, residual=before)
        elif ending.status is Status.CONVERGED and _slope(point) > 1e-3 * self._change(point):
            own.penalty *= _GROWTH**3  # A tolerance that was meant for f has ended it early.
            self._begin(point)
        elif state.start is not None:
            start, state.start, own.scales = self._revisited(state.start), None, None
            # What the dead end drove the penalty to would allow only short steps.
            own.penalty = FIRST_PENALTY * _GROWTH**2 * own.slope / own.length
            self._begin(start)
        else:
            return self._feasibility.failure(point, ending)
        return None

    def _look_ahead(self, point: Point, is_last: bool = False) -> None:
        """At the end, only as far as the rows that are on their limits within the tolerance."""
        problem, own, backend = self._problem, self._problem.own, self._problem.backend
        if self._is_dense or not own.has_objective or not (problem.lower < problem.upper).any():
            own.most_reach = 0.0
        elif is_last:
            own.most_reach = 0.25 * point.scaled_norm * math.sqrt(backend.eps / backend.size)
        else:
            own.most_reach = math.inf
        own.reach = min(own.reach, own.most_reach)

    def _revisited(self, x: Vector | None) -> AugmentedPoint:
        assert x is not None
        self._problem.forget()
        self._problem.differentiate(point := self._problem.evaluate(x))
        return point

    def _begin(self, point: AugmentedPoint, is_last: bool = False, residual: float = 0.0) -> None:
        """Start the next subproblem at ``point``, with the y and ρ that have been chosen."""
        problem, backend, path, start = (
            self._problem,
            self._problem.backend,
            self.context.path,
            self.run.point,
        )
        point.metric = start.metric
        self._look_ahead(point, is_last)
        problem.rescale(point)
        problem.differentiate(end := problem.reweighed(point))
        # The fall so far is kept, though what it was a fall in has changed.
        path.first_value += end.value - start.value
        if length := _distance(start, end.x):
            path.extend(start, end, length, has_used_b=False)
        problem.state.noise = 0.0
        self.context.preconditioning.selector.expire()
        self.termination.restart()
        self.recovery.restart()
        self.radius.widen(2 * backend.norm(end.residual / problem.own.scales))
        problem.move_to(end)
        self._mark(end, residual or self._residual(point), is_last)
        self.run.arrive(end, length)

    def _mark(self, point: AugmentedPoint, residual: float, is_last: bool = False) -> None:
        state = self._state
        state.anchor, state.residual, state.began_at = point.x, residual, self.run.nit
        state.tolerance = 0.0 if is_last else _INEXACTNESS * _slope(point)

    def _residual(self, point: AugmentedPoint) -> float:
        return self._problem.backend.largest(point.residual / self._problem.own.scales)

    def _change(self, point: AugmentedPoint) -> float:
        """The one that is due in the multipliers, in the units of the gradient."""
        own = self._problem.own
        return own.penalty * self._problem.backend.norm(point.residual / own.scales)


def _slope(point: Point) -> float:
    return point.scaled_grad_norm / point.metric.unit


def _distance(start: Point, x: Vector | None) -> float:
    assert x is not None
    metric = start.metric
    move = metric.backend.combine(metric.backend.empty(), (1.0, x), (-1.0, start.x))
    return metric.length(move) * metric.unit
