"""Ways to go further than a quadratic model can see. They cost values of f, and no products."""

import math

from .._models.dense import norm
from .._models.model import Model
from .._models.quadratic import Quadratic
from .._models.state import Point
from .._steps.correction import correct
from .._steps.step import Step
from .acceptance import Verdict
from .run_state import RunState

# An interior step is extended if it beats its prediction by this factor, for as long as the slope
# at its end is more than this part of the slope at its start.
_UNDERSHOT = 1.05
_STILL_FALLING = 0.05
_MOST_EXTENSIONS = 4
# Fading curvature leaves about a third of the gradient. A curved valley, where to go on does not
# pay, leaves any amount.
_FADING = (0.2, 0.45)
# A step is corrected if it gets less than this part of its prediction.
_POOR = 0.75
_MOST_CORRECTIONS = 3
# The trend is taken over this many iterations, from this one on.
_TREND_SPAN = 25
_TREND_FROM = 100


def extended(
    model: Model, point: Point, trial: Point, step: Step, verdict: Verdict, radius: float
) -> tuple[Point, Step]:
    """An accepted Newton step, carried on inside the region while f is still falling steeply.

    Where curvature fades along the way, as for x⁴ or eˣ, Newton's steps are far too short.
    """
    undershot = verdict.ratio > (_UNDERSHOT if step.curvature > 0 else _POOR)
    if step.on_boundary or verdict.at_round_off or not undershot or step.slope >= 0:
        return trial, step
    before, after = (point.metric.dual_length(p.free_gradient) for p in (point, trial))
    if step.curvature > 0 and not _FADING[0] * before < after < _FADING[1] * before:
        return trial, step
    last_t, last_slope, t = 0.0, 1.0, 1.0
    for _ in range(_MOST_EXTENSIONS):
        slope = model.backend.dot(trial.free_gradient, step.vector, step.factor) / step.slope
        if not slope > _STILL_FALLING:
            break
        # A fading slope reaches zero well beyond where its secant does.
        secant = (t - last_t) * slope / (last_slope - slope) if slope < last_slope else math.inf
        further_t = min(t + min(1.7 * secant, t), radius / step.length)
        if further_t < 1.1 * t:
            break
        further = model.advance(point, step.vector, further_t * step.factor)
        if further is None or not _is_better(model, further, trial):
            break
        trial, last_t, last_slope, t = further, t, slope, further_t
    return trial, step.scaled(t)._replace(on_boundary=False)


def corrected(
    model: Model, problem: Quadratic, point: Point, trial: Point, step: Step, radius: float
) -> tuple[Point, Step]:
    """A disappointing dense step, bent back towards the floor of its valley if that lowers f."""
    if step.curvature < step.slope:
        return trial, step  # It follows negative curvature, not a valley.
    for _ in range(_MOST_CORRECTIONS):
        shortfall = trial.value - (point.value - _POOR * step.decrease)
        if not 1e3 * model.backend.eps * abs(point.value) < shortfall < math.inf:
            break
        model.differentiate(trial)
        if not 0 < trial.grad_norm < math.inf:
            break
        s = problem.lower_step(step.vector) * (step.factor / problem.length_unit)
        s, gain = correct(problem, s, trial.gradient)
        if not gain * problem.length_unit / problem.gradient_factor > 0.5 * shortfall:
            break
        length = min(norm(s) * problem.length_unit * problem.metric.unit, radius)
        vector, factor = problem.lift(s / norm(s)), length / problem.metric.unit
        better = model.advance(point, vector, factor)
        if better is None or not -math.inf < better.value < trial.value:
            break
        trial, step = better, step._replace(vector=vector, factor=factor, length=length)
    return trial, step


def along_trend(
    model: Model, point: Point, state: RunState, max_radius: float
) -> tuple[Point, float] | None:
    """A better point, and its distance, in the direction that a crawling run has been drifting.

    Ripples or a winding valley can hold the radius far below the distance still to go.
    """
    if state.nit < max(state.trend_at + _TREND_SPAN, _TREND_FROM - _TREND_SPAN):
        return None
    backend, vectors = model.backend, model.memory.vectors
    anchor = vectors.get("trend_anchor")
    state.trend_at, vectors["trend_anchor"] = state.nit, point.x
    if anchor is None:
        return None
    trend = backend.combine(backend.empty(), (1.0, point.x), (-1.0, anchor))
    length = point.metric.length(trend) * point.metric.unit
    noise = 1e3 * backend.eps * abs(point.value)
    found, best, misses, t = None, point, 0, 1.0
    # One miss may be only the crest of a ripple.
    while misses < 2 and t * length <= max_radius and t < 1e6:
        further = model.advance(point, trend, t)
        if further is None or not math.isfinite(further.value):
            break
        if further.value < best.value - noise and _is_better(model, further, best):
            found, best, misses = (further, t * length), further, 0
        else:
            misses += 1
        t *= 3
    return found


def _is_better(model: Model, candidate: Point, best: Point) -> bool:
    """Whether f is lower at ``candidate``, whose gradient is then taken and must be finite."""
    if not -math.inf < candidate.value < best.value:
        return False
    model.differentiate(candidate)
    return candidate.grad_norm < math.inf
