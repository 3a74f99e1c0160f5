"""The trust-region loop. Every front end, problem, strategy and device goes through it.

Nocedal and Wright, Numerical Optimization, 2nd edition (2006), Algorithm 4.1.
"""

from dataclasses import dataclass

from .._backends.devices import warn_at_caller
from .._problems.point import Point
from .._problems.trouble import (
    Breakdown,
    LimitReached,
    MissingDerivative,
    NumericalTrouble,
    is_out_of_memory,
)
from .._strategies.strategy import Strategy
from .._subproblems.context import Context
from .._subproblems.proposal import Move, Outcome, Proposal
from .._termination import endings
from .._termination.endings import Ending
from .._termination.termination import Termination
from .acceptance import RatioTest
from .extension import extended
from .radius import Radius
from .recovery import Recovery
from .result import Result
from .run import Run


@dataclass
class Solver:
    context: Context  # the problem: f, g and B; and what the run has learned of it
    strategies: list[Strategy]  # propose steps, which minimise m(s) = g·s + ½ s·Bs in the region
    ratio_test: RatioTest  # ρ, the actual decrease over the predicted one
    radius: Radius  # Δ
    termination: Termination  # answers: stop, go on, or try this step
    recovery: Recovery  # keeps the previous iterate and the best one, in case B is not finite
    run: Run  # the current point, the history, callbacks and checkpoints

    def solve(self) -> Result:
        run = self.run
        with run.rescuing():
            try:
                run.begin()
                ending = self._until_ended()
            except LimitReached as limit:
                ending = self.termination.cut_off(limit)
            return run.finish(ending)

    def _until_ended(self) -> Ending:
        run, ending, has_given_back = self.run, None, False
        while ending is None:
            if has_given_back:
                # Only now has the error let go of the arrays in its frames.
                self.context.problem.backend.release_all()
                has_given_back = False
            try:
                ending = self._iterate(run.point)
            except Breakdown:
                self.context.preconditioning.selector.drop()
            except NumericalTrouble as trouble:
                ending = self._step_back(trouble)
            except MissingDerivative as missing:
                if not self.context.problem.go_without_products(run.point):
                    raise
                advice = "so the solve goes on from gradients alone"
                warn_at_caller(f"{missing}, {advice}.", UserWarning)
            except Exception as error:
                if not (is_out_of_memory(error) and self.context.preconditioning.give_back()):
                    raise
                has_given_back = True
        if ending.is_breakdown and (best := self.recovery.best_point()):
            run.arrive(best)
        return ending

    def _iterate(self, point: Point) -> Ending | None:
        """Ask whether to stop, and otherwise try the steps that are suggested or proposed."""
        answer = self.run.interruption or self.termination.check(point, self.run.nit)
        if isinstance(answer, Ending):
            return answer
        if isinstance(answer, Point):
            self._jump(point, answer)
        elif isinstance(answer, Proposal):
            if self._all_fail(point, answer):
                self.termination.note_failure(is_dead_end=True)
        else:
            self._step(point)
        return None

    def _step(self, point: Point) -> None:
        """Try the steps of the first strategy that has any."""
        radius = self.radius.value or self.radius.given(point)
        for strategy in self.strategies:
            if proposal := strategy.propose(point, radius):
                if self._all_fail(point, proposal):
                    self.termination.note_failure(is_dead_end=not strategy.rejected(proposal))
                return

    def _all_fail(self, point: Point, proposal: Proposal) -> bool:
        """Try shorter and shorter steps, until one is accepted or termination has an answer."""
        problem, radius, run = self.context.problem, self.radius, self.run
        if proposal.restarts:
            problem.forget()
        for attempt, step in enumerate(radius.steps(proposal, point), 1):
            self.recovery.state.previous = None
            trial = problem.advance(point, step.vector, step.factor)
            if trial is None:
                continue  # x + s rounds to x.
            if proposal.correction is not None:
                trial, step = proposal.correction(trial, step, radius.value)
            outcome = self.ratio_test.judge(proposal, point, trial, step, attempt)
            if outcome.accepted and proposal.may_extend and not self.context.is_textbook:
                trial, step = extended(problem, proposal, point, trial, step, outcome, radius.value)
            radius.update(proposal, step, outcome, attempt)
            if outcome.accepted:
                self._accept(Move(proposal, point, trial, step, outcome, attempt, radius.value))
                return False
            del trial
            run.reject(step.length, outcome.ratio)
            is_due = self.termination.note_rejection(
                point, outcome, run.nit, proposal.newton_length
            )
            if is_due or run.interruption:
                return False
        radius.reopen(proposal)
        return True

    def _accept(self, move: Move) -> None:
        """Each part that learns from a step is shown it, and the run moves on."""
        context, start, end, length = self.context, move.start, move.end, move.step.length
        if move.proposal.keeps_hessian:
            end.hessian = start.hessian
        for strategy in self.strategies:
            strategy.accepted(move)
        context.path.extend(start, end, length, not move.proposal.is_quasi_newton)
        context.estimates.note_step(start, length, move.proposal.newton_length)
        self.termination.note_step(move)
        self.recovery.note_step(start, end, length)
        context.problem.learn(start, end)
        self.run.arrive(end, length, move.outcome.ratio)

    def _jump(self, start: Point, end: Point) -> None:
        """Move to a better point that no model has foreseen, and start afresh there."""
        context, backend = self.context, self.context.problem.backend
        move = backend.combine(backend.empty(), (1.0, end.x), (-1.0, start.x))
        length = start.metric.length(move) * start.metric.unit
        context.path.extend(start, end, length, has_used_b=False)
        context.problem.learn(start, end)
        context.problem.forget()
        context.problem.state.noise = 0.0
        context.estimates.inverse_curvature = 0.0
        self.termination.note_jump()
        self.radius.widen(length)
        self.run.arrive(end, length)

    def _step_back(self, trouble: NumericalTrouble) -> Ending | None:
        """B is unusable here, so return to the previous iterate, for a shorter step from there."""
        run, failure = self.run, Outcome(False, culprit=trouble.culprit)
        is_over = self.termination.note_rejection(run.point, failure, run.nit)
        if is_over or (point := self.recovery.step_back(run.point)) is None:
            return endings.trouble(trouble, "at x")
        length = self.recovery.state.last_length
        self.radius.retreat(length)
        self.context.problem.forget()
        self.context.estimates.inverse_curvature = 0.0
        run.arrive(point, length)
        return None
