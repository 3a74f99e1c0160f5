"""The ratio test: a step is judged by ρ, or by the slopes at its ends where f is too coarse.

Nocedal and Wright, Numerical Optimization, 2nd edition (2006), Algorithm 4.1.
"""

import math

from .._problems.noise import MOST_NOISE
from .._problems.path import Path
from .._problems.point import Point
from .._problems.problem import Problem
from .._subproblems.proposal import Outcome, Proposal
from .._subproblems.step import Step

# A smooth f seldom refuses this many steps from one point, or beats its model by this much.
_SUSPECT_ATTEMPT, _SUSPECT_RATIO = 4, 4.0
# A step of less than this part of x is too short for curvature to explain an abrupt change.
_SHORT = 0.03
# The most that the slope at a step's end may be, as a multiple of that at its start.
WALL = 30.0


class RatioTest:
    def __init__(self, problem: Problem, path: Path, threshold: float, line_search: bool) -> None:
        self._problem, self._threshold, self._line_search = problem, threshold, line_search
        self._path, self._has_measured = path, False

    def judge(
        self, proposal: Proposal, point: Point, trial: Point, step: Step, attempt: int
    ) -> Outcome:
        """The gradient is asked for only where f is finite and has not ruled the step out."""
        problem = self._problem
        self._has_measured = self._has_measured and attempt > 1
        if not math.isfinite(trial.value):
            return Outcome(False, actual=-trial.value, culprit=problem.value_source)
        # Armijo's condition is the ratio test against the linear model.
        predicted = -step.slope if self._line_search and not proposal.is_escape else step.decrease
        actual = point.value - trial.value
        ratio = actual / predicted if predicted > 0 else -math.inf
        if not (self._threshold < ratio < _SUSPECT_RATIO or proposal.is_quasi_newton):
            self._look_for_noise(point, trial, step, predicted, attempt)
        at_round_off = self._is_lost(point, predicted, actual)
        if at_round_off and proposal.is_escape and problem.is_differenced:
            return Outcome(False, 0.0, actual, at_round_off)  # Only f can bear it out.
        if not (ratio > self._threshold or at_round_off):
            return Outcome(False, ratio, actual)

        if not problem.differentiate(trial):
            return Outcome(False, culprit=problem.gradient_source)
        # A bound may be where a variable belongs, but a step that still gains much cannot tell.
        may_leap = step.on_boundary or (problem.box is not None and actual > 1e-4 * point.value)
        if may_leap and attempt <= 8 and problem.has_lost_a_variable(point, trial):
            return Outcome(False, 0.0, 0.0, at_round_off, has_overshot=True)
        is_steeper = trial.grad_norm > 2 * point.grad_norm and not at_round_off
        if problem.box is not None and is_steeper and attempt <= 8:
            # Projection can land on a steep wall, as of log x, where f is finite and lower but the
            # next model would be useless. This is a loose form of the strong Wolfe condition.
            end_slope = problem.slope(trial.gradient, step.vector, step.factor)
            if end_slope > -WALL * step.slope > 0:
                return Outcome(False, 0.0, 0.0, has_overshot=True)
        if at_round_off:
            # The trapezium rule on the slopes, which keep their digits long after f has lost its.
            end_slope = problem.slope(trial.gradient, step.vector, step.factor)
            if math.isnan(end_slope):
                return Outcome(False, 0.0, actual, at_round_off)
            actual = -0.5 * (step.slope + end_slope)
            ratio = actual / predicted if predicted > 0 else -math.inf
            if predicted == 0 and trial.grad_norm < point.grad_norm:
                ratio = 1.0  # Both decreases have underflowed.
        return Outcome(ratio > self._threshold, ratio, actual, at_round_off)

    def _is_lost(self, point: Point, predicted: float, actual: float) -> bool:
        """Whether f can show nothing of the step but its noise."""
        noise = self._problem.noise(point)
        return actual == 0 or (predicted <= 4 * noise and abs(actual) <= 64 * noise)

    def _look_for_noise(
        self, point: Point, trial: Point, step: Step, predicted: float, attempt: int
    ) -> None:
        """Measure f's noise if a surprise is more like that than like curvature."""
        problem, actual, share = self._problem, point.value - trial.value, self._path.share(point)
        root_eps = math.sqrt(problem.backend.eps)
        is_slight = max(predicted, abs(actual)) <= root_eps * abs(point.value)
        is_tiny = step.length <= root_eps * point.scaled_norm and not step.on_boundary
        is_suspect = (
            is_slight or is_tiny or attempt >= _SUSPECT_ATTEMPT
        ) and not self._has_measured
        if is_suspect and not self._is_lost(point, predicted, actual):
            line = problem.line(point, step.vector, step.factor, share)
            problem.measure_noise(point, line, min(predicted, abs(actual)))
            self._has_measured = True
        is_abrupt = _SUSPECT_RATIO * predicted < abs(actual) < MOST_NOISE * abs(point.value)
        is_short = step.length < _SHORT * share * point.scaled_norm
        if is_abrupt and is_short and not self._is_lost(point, predicted, actual):
            problem.measure_jump(point, trial, step.vector, step.factor)
