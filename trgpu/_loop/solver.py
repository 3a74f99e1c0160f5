"""The trust-region loop. Every front end, model, step method and device goes through it."""

import math

from .._models.model import Model
from .._models.quadratic import Quadratic
from .._models.state import NumericalTrouble, Point
from .._steps.methods import Method
from .._steps.step import Step, StepMethod
from . import endings, forcing, refinement
from .acceptance import Acceptance, Outcome, Verdict
from .diagnosis import Diagnosis
from .endings import Ending
from .options import Limits, TrustRegion
from .preconditioning import AutomaticPreconditioner
from .result import Result, Status
from .run import Run
from .saddles import SaddleSearch
from .stopping import StoppingTest
from .subproblems import Clock, Subproblems

_MOST_FAILURES = 60
_MOST_FAILED_ESCAPES = 12
_MOST_STEPS_BACK = 30


class Solver:
    def __init__(
        self,
        model: Model,
        method: Method,
        subproblems: Subproblems,
        region: TrustRegion,
        limits: Limits,
        clock: Clock,
        run: Run,
    ) -> None:
        self._model, self._method, self._subproblems = model, method, subproblems
        self._region, self._limits, self._clock, self._run = region, limits, clock, run
        self._acceptance = Acceptance(model, region, method.line_search)
        self._test = StoppingTest(model, subproblems, limits, method.dense)
        self._saddles = SaddleSearch(model, subproblems, limits.second_order, method.dense)
        self._diagnosis = Diagnosis(model, subproblems, self._test)
        self._preconditioner = AutomaticPreconditioner(model.memory)
        # The point that was just stepped back from, which is still the best if B fails here too.
        self._abandoned: Point | None = None

    def solve(self) -> Result:
        run = self._run
        try:
            ending = self._begin()
            while ending is None:
                try:
                    ending = self._iterate()
                except NumericalTrouble as trouble:
                    ending = self._step_back(trouble)
            self._model.check_intact(run.point)
        except BaseException as error:
            run.rescue(error)
            raise
        return run.finish(ending)

    def _begin(self) -> Ending | None:
        run = self._run
        if run.begin():
            self._test.start(run.point, run.state)
            run.arrive(run.point)
        return self._diagnosis.bad_start(run.point)

    def _iterate(self) -> Ending | None:
        """All the work at one point. None means that the run goes on."""
        point, state = self._run.point, self._run.state
        if self._test.holds(point, state):
            settled = self._diagnosis.is_settled(point, state)
            escape = None if settled else self._saddles.escape(point, state)
            if escape is None:
                return self._diagnosis.stationary(point, state)
            return self._try_steps(*escape, escaping=True)
        if self._diagnosis.is_unbounded(point, state):
            return endings.UNBOUNDED
        if self._diagnosis.is_futile(state):
            return self._stuck()
        if ending := self._limit_reached():
            return ending
        if origin := self._test.origin_if_better(point, state):
            return self._jump(origin, point.x_norm)
        self._subproblems.metric(point)
        adaptive = self._region.rule == "interpolate"
        if adaptive and (
            leap := refinement.along_trend(self._model, point, state, self._region.max_radius)
        ):
            return self._jump(*leap)
        return self._try_steps(*self._subproblem(), escaping=False)

    def _subproblem(self) -> tuple[Quadratic, StepMethod]:
        point, state, method = self._run.point, self._run.state, self._method
        curvature = self._model.curvature(point)
        if method.dense:
            curvature.matrix()
        else:
            self._saddles.watch(point, curvature)
        tolerance = forcing.tolerance(state, self._test.fall_needed(point, state))
        problem = self._subproblems.build(point, curvature, state, state.radius, tolerance)
        if method.adaptive and problem.is_plain:
            problem.precondition_with(self._preconditioner.weights(curvature))
        curvature.products = 0
        if method.line_search and not state.nit and self._region.initial_radius is None:
            state.radius = self._region.max_radius
        return problem, self._subproblems.method(point, problem, method.build, method.dense)

    def _try_steps(self, problem: Quadratic, method: StepMethod, escaping: bool) -> Ending | None:
        """Shrink the radius until a step is accepted."""
        run = self._run
        point, state = run.point, run.state
        for failures in range(1, 1 + (_MOST_FAILED_ESCAPES if escaping else _MOST_FAILURES)):
            if ending := self._limit_reached():
                return ending
            step = method.step(problem.radius(state.radius)).in_users_units(problem)
            self._model.memory.vectors.pop("way_back", None)
            trial = self._model.advance(point, step.vector, step.factor)
            if trial is None and escaping:
                continue  # A bound is in the way; the next step goes the other way.
            if trial is None:
                break
            if self._method.corrects and self._is_correctable(problem) and not escaping:
                trial, step = refinement.corrected(
                    self._model, problem, point, trial, step, state.radius
                )
            verdict = self._acceptance.judge(
                point, trial, step, failures, escaping, state.is_crawling
            )
            state.nit += 1
            if verdict.outcome is Outcome.ACCEPTED and self._region.rule == "interpolate":
                trial, step = refinement.extended(
                    self._model, point, trial, step, verdict, state.radius
                )
            state.radius = self._acceptance.next_radius(state.radius, step, verdict, failures)
            if verdict.outcome is Outcome.ACCEPTED:
                if self._method.adaptive and not escaping:
                    went_well = failures == 1 and verdict.ratio > self._region.shrink_below
                    products, tolerance = problem.curvature.products, problem.effort.tolerance
                    self._preconditioner.review(products, tolerance, went_well)
                self._saddles.note_step(problem.curvature, step, state)
                return self._accept(trial, step, verdict)
            del trial
            self._diagnosis.note_failure(verdict, state)
            run.record(step.length, verdict.ratio, accepted=False)
            if run.stop_requested():
                return endings.STOPPED
            if not problem.radius(state.radius) > 1e-100:
                break
        if escaping:
            # Negative curvature that no step can use is round-off.
            return self._diagnosis.stationary(point, state)
        return self._stuck()

    def _is_correctable(self, problem: Quadratic) -> bool:
        dense = self._method.dense or (problem.curvature.is_dense and problem.operator is None)
        return dense and self._model.box is None and self._run.state.is_crawling

    def _stuck(self) -> Ending | None:
        """Name the reason, unless a fresh start from here is worth one try."""
        point, state = self._run.point, self._run.state
        ending = self._diagnosis.stuck(point, state)
        progress = state.retried_at - point.value > 1e-3 * (state.first_value - point.value)
        near = (
            ending.status is Status.PRECISION_LIMIT and self._test.fall_needed(point, state) > 1e-3
        )
        if not (ending.status is Status.STALLED or near) or not (
            progress and state.retried_at > point.value
        ):
            return ending
        # A loose solve, a stale B or ill-matched units may have hidden the way down.
        self._model.forget()
        if not near:
            self._subproblems.scale_by_size(point)
        state.retried_at, state.futile, state.inverse_curvature = point.value, 0.0, 0.0
        state.forcing = state.loosest_forcing = forcing.AFTER_A_STALL
        fresh = self._subproblems.size(point) or state.first_radius
        state.radius = min(math.inf if self._method.line_search else fresh, self._region.max_radius)
        return None

    def _accept(self, trial: Point, step: Step, verdict: Verdict) -> Ending | None:
        run = self._run
        point, state = run.point, run.state
        self._model.learn(point, trial)
        self._diagnosis.note_success(point, trial, step, verdict, state)
        if point.grad_norm > 0:
            length = step.length / self._subproblems.metric(point).unit
            gradient_length = self._subproblems.gradient_length(point)
            state.inverse_curvature = min(length / gradient_length, 1e300) if gradient_length else 0
            forcing.update(state, point, trial, step)
        state.accepted += 1
        self._abandoned = None
        state.last_step = step.length
        # Kept until the new point has yielded a step, in case B is unusable there.
        self._model.memory.vectors["way_back"] = point.x
        run.arrive(trial, step.length, verdict.ratio)
        return endings.STOPPED if run.stop_requested() else None

    def _step_back(self, trouble: NumericalTrouble) -> Ending | None:
        """B is unusable here, so return to the last point and take a shorter step from it."""
        state = self._run.state
        self._model.forget()
        x, length = self._model.memory.vectors.pop("way_back", None), state.last_step
        if x is None or state.steps_back >= _MOST_STEPS_BACK or self._limit_reached():
            abandoned = self._abandoned
            if abandoned and abandoned.value < self._run.point.value and not self._limit_reached():
                self._jump(abandoned, length)
            return endings.trouble(trouble, "at x")
        point = self._model.evaluate(x)
        if math.isfinite(point.value):
            self._model.differentiate(point)
        if not math.isfinite(point.grad_norm):
            return endings.trouble(trouble, "at x")
        state.steps_back += 1
        self._abandoned = self._run.point
        state.radius, state.inverse_curvature = self._region.shrink * length, 0.0
        self._diagnosis.note_failure(Verdict(Outcome.INVALID, culprit=trouble.culprit), state)
        return self._jump(point, length)

    def _jump(self, point: Point, distance: float) -> Ending | None:
        """Go to a point that no step method proposed, as one iteration."""
        self._run.state.nit += 1
        self._run.arrive(point, distance)
        return endings.STOPPED if self._run.stop_requested() else None

    def _limit_reached(self) -> Ending | None:
        if self._run.state.nit >= self._limits.maxiter:
            return endings.max_iterations(self._limits.maxiter)
        return endings.max_time(self._limits.max_time) if self._clock.expired() else None
