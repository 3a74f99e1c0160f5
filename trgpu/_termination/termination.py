"""Answers the question that the loop asks at each point: stop, go on, or try this step.

Success takes two stages. First the derivatives must show no way down: `tolerances.py`,
`convergence.py` and `roots.py`. Then the claim must survive attempts to refute it: `saddles.py`,
`poll.py` and `recession.py`. A run that gets nowhere is ended by `stagnation.py`.
"""

import math
from dataclasses import dataclass

from .._problems.dense import SMALL
from .._problems.point import Point
from .._problems.residual import FitPoint, LeastSquares
from .._problems.stored import stored
from .._problems.trouble import Breakdown, LimitReached, NumericalTrouble
from .._subproblems.context import Context
from .._subproblems.methods import NamedMethod
from .._subproblems.proposal import Move, Outcome, Proposal
from .._subproblems.step import Step
from . import endings, roots
from .convergence import ConvergenceTest, Finding, Progress
from .endings import Ending
from .limits import Clock, Limits
from .newton_steps import NewtonSteps
from .poll import Poll, origin_if_better
from .recession import Recession
from .resolution import Resolution
from .saddles import escape
from .stagnation import Stagnation
from .tolerances import Tolerances

# Stop; go on; try these steps; or move to this point, which is better and has been evaluated.
Answer = Ending | None | Proposal | Point


@dataclass
class TerminationState:
    # The gradient norm when the convergence test last failed.
    missed_at: float = stored("missed_at", math.inf)
    # Once a point has passed the test: a bound on the gradient norm after its Newton step, and
    # whether it was `Finding.is_inconclusive`.
    passed_at: float = stored("passed_at", -math.inf)
    was_inconclusive: bool = stored("passed_open", False)
    # While the steps are Newton's on equations: the last one's `Proposal.newton_length`, and
    # whether it moved no variable by an amount that matters.
    newton_length: float = stored("newton_length", math.nan)
    is_polished: bool = stored("is_polished", False)
    # Whether the last step minimised one quadratic model of the whole problem, as the test's does,
    # and whether its gain was negligible.
    was_model_step: bool = stored("was_model_step", False)
    is_level: bool = stored("is_level", False)
    began_stationary: bool = stored("began_stationary", False)
    has_tried_origin: bool = stored("has_tried_origin", False)


class Termination:
    def __init__(
        self,
        context: Context,
        tolerances: Tolerances,
        limits: Limits,
        clock: Clock,
        method: NamedMethod,
    ) -> None:
        self._problem, self._path, self._tolerances = context.problem, context.path, tolerances
        self._limits, self._clock, self._state = limits, clock, TerminationState()
        self._is_default, self._is_dense = not tolerances.are_given, method.is_dense
        self._newton_steps = NewtonSteps(context, clock, method)
        self._test = ConvergenceTest(context.problem, self._newton_steps, context.path)
        self._stagnation = Stagnation(context.problem, context.path)
        self._recession = Recession(context)
        # What the steps tried from the present point have shown.
        self._was_suspected = self._is_suspected = self._is_dead_end = self._is_escaping = False
        # Whether the point was reached by the step of a test that passed.
        self._is_retest = False
        self._newton: Step | None = None

    def states(self) -> dict[str, object]:
        return {
            "termination": self._state,
            "tolerances": self._tolerances.state,
            "stagnation": self._stagnation.state,
            "recession": self._recession.state,
        }

    # ---- What the loop reports

    def begin(self, point: Point) -> None:
        self._tolerances.begin(point)

    def note_step(self, move: Move) -> None:
        state, start, step = self._state, move.start, move.step
        self._tolerances.note_step(move)
        self._stagnation.note_step(start, move.end, step, move.outcome)
        self._was_suspected = self._is_escaping = False
        state.newton_length, self._newton = move.proposal.newton_length, None
        state.was_model_step = move.proposal.model is not None
        if self._is_default:
            self._recession.note_step(move)
            is_plain = move.attempts == 1 and not self._is_dense
            state.is_level = is_plain and move.outcome.actual <= self._test.negligible(start)
            state.is_polished = (
                not step.on_boundary
                and self._is_newton_step_short(start)
                and Resolution.at(start, self._path).covers(start, step)
            )

    def note_jump(self) -> None:
        """The run has moved to a point that was given as an answer."""
        state = self._state
        self._was_suspected = self._is_suspected = state.is_polished = state.is_level = False
        state.newton_length, state.missed_at, self._newton = math.nan, math.inf, None
        self._stagnation.restart()

    def restart(self) -> None:
        """f itself has changed."""
        for state in (self._state, self._stagnation.state, self._recession.state):
            vars(state).update(vars(type(state)()))
        self._tolerances.state.level_steps, self._is_dead_end, self._is_escaping = 0, False, False
        self.note_jump()

    def note_rejection(
        self, point: Point, outcome: Outcome, nit: int, newton_length: float = math.nan
    ) -> bool:
        """True if it has an answer to give before any shorter step is tried."""
        self._stagnation.note_failure(outcome)
        self._state.newton_length = newton_length
        # Differences that were taken before noise came to light may be to blame.
        is_noisy = self._problem.is_differenced and self._problem.state.noise > 0
        is_lost = (outcome.at_round_off or is_noisy) and self._is_default and not self._is_escaping
        self._is_suspected = not self._was_suspected and (
            is_lost or self._is_newton_step_short(point)
        )
        return self._is_suspected or self.limit_reached(nit) is not None

    def note_failure(self, is_dead_end: bool) -> None:
        """No step of a proposal was accepted. It is a dead end if there is no other kind to try."""
        self._is_dead_end = is_dead_end
        if not is_dead_end:
            self._state.newton_length = math.nan

    # ---- The answer

    def check(self, point: Point, nit: int) -> Answer:
        problem, state = self._problem, self._state
        if not math.isfinite(point.grad_norm):
            is_f = not math.isfinite(point.value)
            culprit = problem.value_source if is_f else problem.gradient_source
            return endings.trouble(NumericalTrouble(culprit), "at x0")
        is_dead_end, self._is_dead_end = self._is_dead_end, False
        # Taken first, so that a step which the test has paid for is still tried.
        limit = self.limit_reached(nit)
        if not self._is_escaping:
            answer = self._judge(point, nit, is_dead_end or self._stagnation.is_stuck)
        else:
            # Negative curvature that no step can use is round-off.
            answer = self._unless_refuted(point, is_inconclusive=True) if is_dead_end else None
        if not isinstance(answer, Ending):
            answer = limit or answer
        if answer is None and self._is_default and not state.has_tried_origin:
            state.has_tried_origin, answer = origin_if_better(problem, point, self._path)
        return answer

    def is_test_due(self, point: Point) -> bool:
        """Whether the steps are going well, and `check` may now pay for the default test."""
        is_steady = not (self._is_suspected or self._is_dead_end or self._is_escaping)
        is_steady &= self._is_default and not self._stagnation.state.stagnant_steps
        return is_steady and (self._state.is_level or self._test.may_pass(point))

    def cut_off(self, limit: LimitReached) -> Ending:
        """The ending once no more calls may be made."""
        return endings.max_time(self._limits.max_time) if limit.is_time else endings.MAX_CALLS

    def limit_reached(self, nit: int) -> Ending | None:
        if nit >= self._limits.maxiter:
            return endings.max_iterations(self._limits.maxiter)
        return endings.max_time(self._limits.max_time) if self._clock.expired() else None

    # ---- Whether the derivatives show a way down

    def _judge(self, point: Point, nit: int, is_stuck: bool) -> Answer:
        problem, state = self._problem, self._state
        self._is_retest = state.passed_at > -math.inf
        has_passed, state.passed_at = point.grad_norm <= state.passed_at, -math.inf
        if has_passed and self._is_default:
            return self._unless_refuted(point, state.was_inconclusive)
        if point.grad_norm == 0 or self._tolerances.are_met(point):
            return self._unless_refuted(point, is_inconclusive=problem.is_differenced)
        if ending := self._recession.under_way(point, is_stuck):
            return ending
        if self._tolerances.is_ftol_met:
            return self._unless_refuted(point, is_inconclusive=False)
        if not (problem.knows_gradient and math.isnan(state.newton_length)):
            # The loop's own Newton steps on J show the error in x, and there may be no gradient.
            is_suspected, self._is_suspected = self._is_suspected or is_stuck, False
            self._was_suspected |= is_suspected
            if (state.is_polished or is_suspected) and self._is_root(point):
                return self._unless_refuted(point, is_inconclusive=is_suspected, is_root=True)
            if not (is_stuck and problem.knows_gradient):
                return self._stalled(point) if is_stuck else None
        if is_stuck:
            return self._when_stuck(point, nit)
        return self._by_the_newton_step(point, nit) if self._is_default else None

    def _by_the_newton_step(self, point: Point, nit: int) -> Answer:
        """The default test costs a solve, so it is made only if it may pass or progress is poor."""
        state, is_suspected = self._state, self._is_suspected or self._stagnation.is_suspected()
        self._is_suspected, self._was_suspected = False, self._was_suspected or is_suspected
        is_level, state.is_level = state.is_level, False
        if is_suspected and self._is_root(point):
            return self._unless_refuted(point, is_inconclusive=True, is_root=True)
        is_due = point.grad_norm < 0.5 * state.missed_at and self._test.may_pass(point)
        if not (is_suspected or is_due or is_level):
            return None
        progress = Progress.STAGNANT if is_suspected else Progress.STEADY
        finding = self._test.examine(point, progress, is_level)
        if finding.passes:
            return self._passed(point, finding, nit)
        state.missed_at = point.grad_norm
        # The test's Newton step has been paid for, so it is offered to the loop.
        proposal, step, _ = finding.newton
        if is_suspected or (is_level and not step.on_boundary):
            return proposal
        is_as_good = state.was_model_step and not step.on_boundary
        return proposal._replace(radius=0.0) if is_as_good else None

    def _when_stuck(self, point: Point, nit: int) -> Answer:
        """A loose solve, a collapsed radius or a stale B may have hidden the way. The test's own
        Newton step has none of those faults, and is the run's second chance."""
        self._is_suspected, self._was_suspected = False, True
        # With no tolerance, the fall that is needed is zero.
        is_out_of_reach = self._tolerances.fall_needed(point) < 1e-3
        if is_out_of_reach and self._is_root(point):
            return self._unless_refuted(point, is_inconclusive=True, is_root=True)
        try:
            finding = self._test.examine(point, Progress.STUCK, is_level=True)
        except Breakdown:
            raise
        except NumericalTrouble:
            return self._stalled(point)
        if finding.passes and self._is_default:
            return self._passed(point, finding, nit)
        if (finding.passes and is_out_of_reach) or not self._stagnation.allows_retry(point):
            return self._stationary(point, False) if finding.passes else self._stalled(point)
        return finding.newton.proposal._replace(restarts=True)

    def _passed(self, point: Point, finding: Finding, nit: int) -> Answer:
        """The test holds. Its step has been paid for, and is taken if it adds to x's digits."""
        problem, (proposal, step, _) = self._problem, finding.newton
        self._newton = step if finding.is_inconclusive else None
        least = problem.round_off(point) if self._path.length else problem.noise(point)
        resolution = Resolution.at(point, self._path)
        is_long = step.length > resolution.length
        # A long step that gains nothing is taken once, or a flat valley would be followed for ever.
        is_worth_trying = is_long and not (finding.is_inconclusive or self._is_retest)
        is_useful = is_worth_trying or resolution.finest(point).gain(point, step) > least
        if step.on_boundary or not is_useful or self.limit_reached(nit):
            return self._unless_refuted(point, finding.is_inconclusive)
        self._state.passed_at, self._state.was_inconclusive = (
            4 * point.grad_norm,
            finding.is_inconclusive,
        )
        is_formed = point.hessian is not None and point.hessian.is_formed and not problem.is_fit
        return proposal._replace(attempts=1, keeps_hessian=is_formed and not is_long)

    def _is_newton_step_short(self, point: Point) -> bool:
        length = self._state.newton_length
        return length < math.inf and length <= Resolution.at(point, self._path).length

    def _is_root(self, point: Point) -> bool:
        problem = self._problem
        if problem.front_end != "root":
            return False
        assert isinstance(problem, LeastSquares) and isinstance(point, FitPoint)
        return roots.is_root(problem, point, self._path)

    # ---- Whether anything else does

    def _unless_refuted(self, point: Point, is_inconclusive: bool, is_root: bool = False) -> Answer:
        """``point`` ``is_inconclusive`` if no sound Newton step has pinned it down."""
        problem, ending = self._problem, self._stationary(point, is_root)
        may_escape = not (self._is_escaping or self._stagnation.is_stuck)
        # A sum of squares can go no lower than zero.
        may_fall = not (ending is endings.ROOT or (problem.is_fit and point.value == 0))
        self._is_escaping = False
        if may_fall and may_escape and self._seeks_saddle(point):
            steps = escape(point, self._newton_steps)
            if steps is not None:
                self._is_escaping = True
                return steps
        if not self._is_default:
            return ending
        poll = Poll(problem, point, Resolution.at(point, self._path))
        # A start at which f and the user's own gradient are exactly zero is taken at its word.
        may_fall &= bool(self._path.length or point.value or problem.is_differenced)
        is_inconclusive &= may_fall
        may_poll = may_fall and self._limits.second_order is not False
        is_polled = may_poll and (is_inconclusive or problem.is_degenerate(point))
        lower = poll.lower_point(self._newton) if is_polled else None
        return (
            lower or self._recession.at_the_end(point, is_inconclusive, is_polled, poll) or ending
        )

    def _seeks_saddle(self, point: Point) -> bool:
        problem, state, wanted = self._problem, self._state, self._limits.second_order
        state.began_stationary = state.began_stationary or not self._path.length
        if problem.must_exclude_saddles:
            return True
        if wanted is not None or state.began_stationary or problem.front_end == "root":
            return wanted is not False
        # A sum of squares has no Hessian to hand, so it is searched only with cause.
        is_small = problem.backend.global_size <= SMALL
        return is_small and (not problem.is_fit or problem.is_degenerate(point))

    def _stationary(self, point: Point, is_root: bool) -> Ending:
        """The ending at a minimiser. ``is_root`` says whether it is already known to be a root."""
        problem, tolerances = self._problem, self._tolerances
        is_met = tolerances.are_met(point) and not tolerances.are_below_noise(point)
        if problem.front_end == "root":
            if not (is_met or is_root or self._is_root(point)):
                return endings.not_a_root(tolerances.error(point))
            if is_met or self._is_default:
                return endings.ROOT
        elif is_met and not self._is_default:
            return endings.tolerance_met(tolerances.error(point))
        elif tolerances.is_ftol_met or (self._limits.ftol and not self._is_default):
            return endings.FTOL_MET
        elif self._is_default:
            is_noisy = problem.noise(point) > 64 * problem.round_off(point)
            unit = problem.value_unit
            return endings.minimiser(problem.state.noise * unit * unit if is_noisy else 0.0)
        return endings.precision_limit(tolerances.error(point), problem.backend.dtype.name)

    def _stalled(self, point: Point) -> Ending:
        if self._is_default:
            poll = Poll(self._problem, point, Resolution.at(point, self._path))
            if isinstance(ending := self._recession.at_the_end(point, True, True, poll), Ending):
                return ending
        return self._stagnation.diagnosis(point, self._tolerances.error(point))
