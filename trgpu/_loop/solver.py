"""The trust-region loop. Every front end, model, step method and device goes through it."""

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
from .recovery import Recovery
from .result import Result, Status
from .run import Run
from .saddles import SaddleSearch
from .stopping import StoppingTest
from .subproblems import Clock, Subproblems

_MOST_ATTEMPTS = 60
_MOST_ESCAPE_ATTEMPTS = 12


class Solver:
    """A method that returns an optional `Ending` returns None to let the run go on."""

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
        self._refines = region.rule == "interpolate"
        self._acceptance = Acceptance(model, region, method.line_search)
        self._test = StoppingTest(model, subproblems, limits, method.dense)
        self._saddles = SaddleSearch(model, subproblems, limits.second_order, method.dense)
        self._diagnosis = Diagnosis(model, subproblems, self._test)
        self._recovery = Recovery(model, subproblems, self._test, region)
        self._preconditioner = AutomaticPreconditioner(model.memory)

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
            if ending.status in (Status.STALLED, Status.NON_FINITE):
                self._return_to_best()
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
        """All the work at one point."""
        point, state = self._run.point, self._run.state
        self._subproblems.metric(point)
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
        if shortcut := self._shortcut():
            return self._jump(*shortcut)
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
        if method.adaptive and problem.is_plain and state.accepted:
            problem.precondition_with(self._preconditioner.weights(curvature))
        curvature.products = 0
        if not state.nit and self._region.initial_radius is None:
            self._subproblems.widen_first_radius(problem, state, method.line_search)
        return problem, self._subproblems.method(point, problem, method.build, method.dense)

    def _try_steps(self, problem: Quadratic, method: StepMethod, escaping: bool) -> Ending | None:
        """Shrink the radius until a step is accepted."""
        run, model = self._run, self._model
        point, state = run.point, run.state
        for attempt in range(1, 1 + (_MOST_ESCAPE_ATTEMPTS if escaping else _MOST_ATTEMPTS)):
            if ending := self._limit_reached():
                return ending
            step = method.step(problem.radius(state.radius)).in_users_units(problem)
            self._recovery.forget_way_back()
            trial = model.advance(point, step.vector, step.factor)
            if trial is None and escaping:
                continue  # A bound is in the way; the next step goes the other way.
            if trial is None:
                break
            if state.is_crawling and not escaping and self._can_correct(problem):
                trial, step = refinement.corrected(model, problem, point, trial, step, state.radius)
            verdict = self._acceptance.judge(
                point, trial, step, attempt, escaping, state.is_crawling
            )
            state.nit += 1
            if verdict.outcome is Outcome.ACCEPTED:
                if self._refines:
                    trial, step = refinement.extended(
                        model, point, trial, step, verdict, state.radius
                    )
                return self._accept(problem, trial, step, verdict, attempt)
            del trial
            state.radius = self._acceptance.next_radius(state.radius, step, verdict, attempt)
            self._diagnosis.note_failure(verdict, state)
            run.record(step.length, verdict.ratio, accepted=False)
            if run.stop_requested():
                return endings.STOPPED
            if not problem.radius(state.radius) > 1e-100:
                break
        # Negative curvature that no step can use is round-off.
        return self._diagnosis.stationary(point, state) if escaping else self._stuck()

    def _accept(
        self, problem: Quadratic, trial: Point, step: Step, verdict: Verdict, attempt: int
    ) -> Ending | None:
        point, state = self._run.point, self._run.state
        state.radius = self._acceptance.next_radius(state.radius, step, verdict, attempt)
        self._model.learn(point, trial)
        self._subproblems.note_step(point, step, state)
        self._saddles.note_step(problem.curvature, step, state)
        self._diagnosis.note_success(point, trial, step, verdict, state)
        self._recovery.note_step(point)
        forcing.update(state, point, trial, step)
        if self._method.adaptive:
            self._preconditioner.review(problem, step)
        state.accepted += 1
        state.last_step = step.length
        return self._move(trial, step.length, verdict.ratio)

    def _can_correct(self, problem: Quadratic) -> bool:
        dense = self._method.dense or (problem.curvature.is_dense and problem.operator is None)
        return self._method.corrects and self._refines and dense and self._model.box is None

    # ---- Moves that no step method proposed

    def _shortcut(self) -> tuple[Point, float] | None:
        point, state = self._run.point, self._run.state
        if origin := self._test.origin_if_better(point, state):
            return origin, self._subproblems.size(point)
        if self._refines:
            return refinement.along_trend(self._model, point, state, self._region.max_radius)
        return None

    def _stuck(self) -> Ending | None:
        point, state = self._run.point, self._run.state
        ending = self._diagnosis.stuck(point, state)
        return None if self._recovery.start_afresh(point, state, ending.status) else ending

    def _step_back(self, trouble: NumericalTrouble) -> Ending | None:
        state = self._run.state
        point = None if self._limit_reached() else self._recovery.step_back(state)
        if point is None:
            return endings.trouble(trouble, "at x")
        self._diagnosis.note_failure(Verdict(Outcome.INVALID, culprit=trouble.culprit), state)
        return self._jump(point, state.last_step)

    def _return_to_best(self) -> None:
        if not self._limit_reached() and (best := self._recovery.best_point()):
            self._jump(best, 0.0)

    def _jump(self, point: Point, distance: float) -> Ending | None:
        self._run.state.nit += 1
        self._saddles.forget()
        return self._move(point, distance, 0.0)

    def _move(self, point: Point, distance: float, ratio: float) -> Ending | None:
        run = self._run
        self._recovery.note_move(run.point, point, run.state)
        run.arrive(point, distance, ratio)
        return endings.STOPPED if run.stop_requested() else None

    def _limit_reached(self) -> Ending | None:
        if self._run.state.nit >= self._limits.maxiter:
            return endings.max_iterations(self._limits.maxiter)
        return endings.max_time(self._limits.max_time) if self._clock.expired() else None
