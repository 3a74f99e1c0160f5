"""Watches for a run that is going nowhere, and names the reason that a run ends."""

import math

from .._models.model import Model
from .._models.state import NumericalTrouble, Point
from .._steps.step import Step
from . import endings
from .acceptance import Outcome, Verdict
from .endings import Ending
from .run_state import RunState
from .stopping import StoppingTest
from .subproblems import Subproblems

# Short steps in a row that lower neither f, beyond round-off, nor the gradient.
_MOST_FUTILE = 8
# For how many iterations a non-finite value is held to blame for a stall.
_BLAME_LASTS = 10


class Diagnosis:
    def __init__(self, model: Model, subproblems: Subproblems, test: StoppingTest) -> None:
        self._model, self._subproblems, self._test = model, subproblems, test
        self._eps = model.backend.eps

    def note_failure(self, verdict: Verdict, state: RunState) -> None:
        if verdict.outcome is Outcome.INVALID:
            state.invalid_at, state.invalid_source = state.nit, verdict.culprit
            state.invalid_was_bottomless = verdict.actual == math.inf

    def note_success(
        self, point: Point, trial: Point, step: Step, verdict: Verdict, state: RunState
    ) -> None:
        if not state.accepted:
            state.first_move, state.first_fall = trial.x_norm, verdict.actual
        # Creeping along a wrong gradient also lowers its norm, but only by a hair.
        to_beat = state.least_grad_norm * (0.9 if step.on_boundary else 1.0)
        if self._contradicts_gradient(trial, step, verdict):
            state.futile += 0.25
        elif trial.grad_norm < to_beat or not verdict.at_round_off:
            state.least_grad_norm, state.futile = trial.grad_norm, 0.0
        else:
            # A long or lengthening step is progress of a kind, though f is too coarse to show it.
            size = self._subproblems.size(point)
            long = step.length > max(self._eps**0.25 * size, self._eps**0.5 * state.first_radius)
            state.futile += 0.1 if long or step.length > 1.5 * state.last_step else 1.0

    def _contradicts_gradient(self, trial: Point, step: Step, verdict: Verdict) -> bool:
        """Whether f is straight along the step by its gradients, yet fell by another amount."""
        if not step.on_boundary or abs(verdict.actual + step.slope) < -0.1 * step.slope:
            return False
        if abs(step.curvature) > -0.1 * step.slope:
            return False
        end_slope = self._model.backend.dot(trial.gradient, step.vector, step.factor)
        return abs(end_slope - step.slope) < -0.05 * step.slope

    def bad_start(self, point: Point) -> Ending | None:
        if math.isfinite(point.grad_norm):
            return None
        model = self._model
        culprit = model.gradient_source if math.isfinite(point.value) else model.value_source
        return endings.trouble(NumericalTrouble(culprit), "at x0")

    def is_settled(self, point: Point, state: RunState) -> bool:
        """Whether a stationary point is not worth trying to leave."""
        if self.is_futile(state):
            return True
        return self._model.seeks_root and self._test.is_root(point, state)

    def is_futile(self, state: RunState) -> bool:
        return state.futile >= _MOST_FUTILE

    def is_unbounded(self, point: Point, state: RunState, stuck: bool = False) -> bool:
        start = max(self._model.memory.scalars["start_norm"], state.first_move, 1.0)
        far = point.x_norm * self._eps**2 > start
        deep = -point.value * self._eps**4 > max(abs(state.first_value), state.first_fall, 1.0)
        # Round-off can halt a run to infinity long before either of those.
        halted = (
            stuck
            and point.x_norm * self._eps**0.75 > start
            and point.value < min(0.0, state.first_value)
        )
        return far or deep or halted

    def stationary(self, point: Point, state: RunState) -> Ending:
        """The first-order test holds, and there is no way down."""
        test = self._test
        if self._model.seeks_root:
            return self._root_ending(point, state)
        if test.is_below_noise(point, state):
            return self._precision_limit(point)
        if test.is_default and point.grad_norm > 0:
            return endings.NEWTON_STEP_NEGLIGIBLE
        return endings.tolerance_met(test.error(point))

    def stuck(self, point: Point, state: RunState) -> Ending:
        """No step helps, yet the first-order test does not hold."""
        model, test = self._model, self._test
        if self.is_unbounded(point, state, stuck=True):
            return endings.UNBOUNDED
        if test.is_at_precision_limit(point, state):
            if model.seeks_root:
                return self._root_ending(point, state)
            return endings.AT_ROUND_OFF if test.is_default else self._precision_limit(point)
        if state.nit - state.invalid_at <= _BLAME_LASTS:
            if state.invalid_was_bottomless:
                return endings.UNBOUNDED
            return endings.trouble(NumericalTrouble(state.invalid_source), "on every way on from x")
        return endings.stalled(model.value_source, model.gradient_source, model.curvature_source)

    def _root_ending(self, point: Point, state: RunState) -> Ending:
        if self._test.is_root(point, state):
            return endings.ROOT
        if self._test.is_root_to_precision(point):
            return self._precision_limit(point)
        return endings.not_a_root(self._test.error(point))

    def _precision_limit(self, point: Point) -> Ending:
        error = max(self._test.error(point), point.gradient_noise)
        return endings.precision_limit(error, self._model.backend.dtype.name)
