"""Two ways to get more from a step than its quadratic model gives. Neither makes a product."""

import math

from .._models.dense import norm
from .._models.model import Model
from .._models.quadratic import Quadratic
from .._models.state import Point
from .._steps.correction import correct
from .._steps.step import Step
from .acceptance import Verdict

# An interior step is extended if it beats its prediction by this factor, for as long as the slope
# at its end is more than this part of the slope at its start.
_UNDERSHOT = 1.05
_STILL_FALLING = 0.05
_MOST_EXTENSIONS = 4
# A step is corrected if it gets less than this part of its prediction.
_POOR = 0.75
_MOST_CORRECTIONS = 3
# Short runs gain little from corrections, and early ones may lead to another local minimum.
CORRECT_AFTER = 20


def extended(
    model: Model, point: Point, trial: Point, step: Step, verdict: Verdict, radius: float
) -> tuple[Point, Step]:
    """An accepted Newton step, carried on inside the region while f is still falling steeply.

    Where curvature fades along the way, as for x⁴ or eˣ, Newton's steps are far too short.
    """
    if step.on_boundary or verdict.at_round_off or verdict.ratio < _UNDERSHOT:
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
        if further is None or not -math.inf < further.value < trial.value:
            break
        model.differentiate(further)
        if not further.grad_norm < math.inf:
            break
        trial, last_t, last_slope, t = further, t, slope, further_t
    return trial, step.scaled(t)._replace(on_boundary=False)


def corrected(
    model: Model, problem: Quadratic, point: Point, trial: Point, step: Step, radius: float
) -> tuple[Point, Step]:
    """A disappointing dense step, bent back towards the floor of its valley if that lowers f."""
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
        unit = problem.length_unit * problem.metric.unit
        length = min(norm(s) * unit, radius)
        vector, factor = problem.lift(s / norm(s)), length / problem.metric.unit
        better = model.advance(point, vector, factor)
        if better is None or not -math.inf < better.value < trial.value:
            break
        trial, step = better, step._replace(vector=vector, factor=factor, length=length)
    return trial, step
