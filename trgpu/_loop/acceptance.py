"""Judges a trial point, and sets the next radius."""

import math
from enum import Enum, auto
from typing import NamedTuple

from .._models.model import Model
from .._models.state import Point
from .._steps.step import Step
from .options import TrustRegion

# A sum of many terms is wrong by about this many units in the last place.
ROUND_OFF_ULPS = 16


class Outcome(Enum):
    ACCEPTED = auto()
    REJECTED = auto()
    # f or the gradient was not finite, so the ratio says nothing.
    INVALID = auto()


class Verdict(NamedTuple):
    outcome: Outcome
    ratio: float = -math.inf
    actual: float = math.nan
    # Whether f was too coarse to judge the step, so that gradients did.
    at_round_off: bool = False
    culprit: str = ""


class Acceptance:
    def __init__(self, model: Model, region: TrustRegion, line_search: bool) -> None:
        self._model, self._region, self._line_search = model, region, line_search

    def judge(
        self, point: Point, trial: Point, step: Step, attempt: int, escaping: bool, crawling: bool
    ) -> Verdict:
        """The gradient is asked for only where f is finite and has not ruled the step out."""
        model, threshold = self._model, self._region.accept_above
        if not math.isfinite(trial.value):
            return Verdict(Outcome.INVALID, actual=-trial.value, culprit=model.value_source)
        # Armijo's condition is the ratio test against the linear model.
        predicted = -step.slope if self._line_search and not escaping else step.decrease
        if step.curvature < 0 and crawling:
            # Among ripples negative curvature never lasts, and counting on it stunts the radius.
            predicted = max(-step.slope, 0.01 * predicted)
        actual = point.value - trial.value
        noise = ROUND_OFF_ULPS * model.backend.eps * abs(point.value)
        # A step that promises less than one rounding of f can show nothing but f's noise.
        unresolved = actual == 0 or (
            predicted <= 4 * noise and abs(actual) <= model.backend.eps**-0.25 * noise
        )
        ratio = actual / predicted if predicted > 0 else -math.inf
        # Cancellation inside f can make its round-off far larger than its value suggests.
        suspect = not ratio > threshold and self._is_short_newton_step(point, step)
        if not (ratio > threshold or unresolved or suspect):
            return Verdict(Outcome.REJECTED, ratio, actual)

        model.differentiate(trial)
        if not math.isfinite(trial.grad_norm):
            return Verdict(Outcome.INVALID, culprit=model.gradient_source)
        if step.on_boundary and attempt <= 8 and model.has_lost_a_variable(point, trial):
            return Verdict(Outcome.REJECTED, 0.0, 0.0)
        at_round_off = unresolved or (suspect and trial.grad_norm < 0.9 * point.grad_norm)
        if at_round_off:
            # The trapezium rule on the slopes, which keep their digits long after f has lost its.
            end_slope = model.backend.dot(trial.gradient, step.vector, step.factor)
            actual = -0.5 * (step.slope + end_slope)
            ratio = actual / predicted if predicted > 0 else -math.inf
            if predicted == 0 and trial.grad_norm < point.grad_norm:
                ratio = 1.0  # Both decreases have underflowed.
        outcome = Outcome.ACCEPTED if ratio > threshold else Outcome.REJECTED
        return Verdict(outcome, ratio, actual, at_round_off)

    def _is_short_newton_step(self, point: Point, step: Step) -> bool:
        if step.on_boundary:
            return False
        backend = self._model.backend
        size = max(point.x_norm, min(1.0, self._model.memory.scalars["start_norm"]))
        return abs(step.factor) * backend.norm(step.vector) <= backend.eps**0.4 * size

    def next_radius(self, radius: float, step: Step, verdict: Verdict, attempt: int) -> float:
        """``attempt`` counts the steps that have been tried from this point."""
        region = self._region
        accepted = verdict.outcome is Outcome.ACCEPTED
        if self._line_search and accepted:
            # Where the full step has just failed, the next is not to be trusted at any length.
            return min(100 * step.length if step.on_boundary else math.inf, region.max_radius)
        if not accepted or verdict.ratio < region.shrink_below:
            # From the step, not the radius, or the same interior step would be tried again.
            return self._shrink_factor(step, verdict, attempt) * min(step.length, radius)
        if verdict.ratio > region.grow_above:
            growth = region.grow
            if region.rule == "interpolate" and abs(verdict.ratio - 1) < 1e-3:
                growth *= growth
            radius = max(radius, growth * step.length)
        return min(radius, region.max_radius)

    def _shrink_factor(self, step: Step, verdict: Verdict, attempt: int) -> float:
        if self._region.rule == "fixed":
            return self._region.shrink
        # Repeated failures mean the radius is wrong by orders of magnitude.
        least = 0.1 ** min(max(attempt - 1, 1), 4)
        if verdict.outcome is Outcome.INVALID:
            return self._region.shrink if attempt <= 2 else least
        bend = -verdict.actual - step.slope
        parabola_minimum = -0.5 * step.slope / bend if bend > 0 else 0.5
        return min(max(parabola_minimum, least), 0.5) if parabola_minimum >= 0 else least
