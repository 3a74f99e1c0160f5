"""Decides whether a point is a solution.

With ``gtol`` or ``rtol`` that is a test of the gradient norm and nothing else. The default test
cannot use a gradient norm, which has units, nor the first gradient, which may be huge. It asks
whether the Newton step is negligible: short beside x, and promising no more than round-off.
"""

import math
from dataclasses import replace

from .._models.curvature import Curvature
from .._models.model import Model
from .._models.state import NumericalTrouble, Point
from .._steps.exact import Exact
from .._steps.steihaug import Steihaug
from .._steps.step import Step
from .acceptance import ROUND_OFF_ULPS
from .negligible import Resolution
from .options import Limits
from .preconditioning import AutomaticPreconditioner
from .run_state import RunState
from .subproblems import Subproblems

SMALL = 100
# A default success needs the gradient to have fallen this much, which at a kink it does not.
_GRADIENT_FALL = 1e-3


class StoppingTest:
    def __init__(self, model: Model, subproblems: Subproblems, limits: Limits, dense: bool) -> None:
        self._model, self._subproblems, self._limits = model, subproblems, limits
        self._dense = dense
        self._eps = model.backend.eps
        self._x_tolerance = 0.25 * math.sqrt(self._eps)
        self.is_default = limits.gtol is None and limits.rtol is None

    def start(self, point: Point, state: RunState) -> None:
        state.first_value, state.first_grad_norm = point.value, point.grad_norm
        state.first_error = self._model_error(point)

    # ---- The user's tolerances

    def _model_error(self, point: Point) -> float:
        return self._model.residual_norm(point) if self._model.seeks_root else point.grad_norm

    def error(self, point: Point) -> float:
        """What ``gtol`` bounds, in the user's units: ‖g‖, or ‖r‖ for a root."""
        unit = self._model.value_unit
        return self._model_error(point) * unit * (1.0 if self._model.seeks_root else unit)

    def _target(self, state: RunState) -> float:
        unit = self._model.value_unit
        absolute = (self._limits.gtol or 0.0) / unit / (1.0 if self._model.seeks_root else unit)
        return max(absolute, (self._limits.rtol or 0.0) * state.first_error)

    def tolerance_met(self, point: Point, state: RunState) -> bool:
        return self._model_error(point) <= self._target(state)

    def fall_needed(self, point: Point, state: RunState) -> float:
        """The factor by which the error has still to fall; 0 for the default test."""
        return self._target(state) / (self._model_error(point) or math.inf)

    def is_below_noise(self, point: Point, state: RunState) -> bool:
        """Whether the tolerance is finer than a differenced gradient can show."""
        return not self.is_default and point.gradient_noise > self._target(state)

    # ---- First-order tests

    def holds(self, point: Point, state: RunState) -> bool:
        """Whether x is stationary. For a root that may be so where the residual is not zero."""
        if point.grad_norm == 0 or self.tolerance_met(point, state):
            return True
        if not self.is_default:
            return False
        subproblems = self._subproblems
        radius = self._x_tolerance * subproblems.size(point)
        if state.accepted:
            # Products are spent only once the last step's curvature says the test may pass.
            estimate = state.inverse_curvature * subproblems.gradient_length(point)
            if estimate * subproblems.metric(point).unit > radius:
                return False
        if not (radius > 0 and self._gradient_is_plausible(point, state)):
            return False
        curvature = self._model.measured_curvature(point)
        step = self._newton_step(point, curvature, state, radius)
        # With a singular B even a gradient of pure round-off leads to the boundary. But such a step
        # is lost in a large f merely for being short, so f has no say in it.
        resolution = Resolution(point, curvature, jitter=self._eps**0.75)
        if not resolution.hides(step, self._x_tolerance, trust_f=not step.on_boundary):
            return False
        return step.on_boundary or self._slope_turns(point, step, radius)

    def is_at_precision_limit(self, point: Point, state: RunState) -> bool:
        """For a run that can go no further: whether no nearby step promises more than round-off."""
        model, floor = self._model, self._origin_floor(point)
        size = max(self._subproblems.size(point), floor * self._subproblems.metric(point).unit)
        radius = self._eps**0.25 * size
        if not (radius > 0 and self._gradient_is_plausible(point, state)):
            return False
        # Along a flat valley the slope is all noise, and need not turn.
        vanished = point.grad_norm <= _GRADIENT_FALL**2 * state.first_grad_norm
        try:
            for curvature in dict.fromkeys([model.measured_curvature(point), model.hessian(point)]):
                step = self._newton_step(point, curvature, state, radius)
                resolution = Resolution(point, curvature, math.sqrt(model.gradient_accuracy), floor)
                if resolution.hides(step, self._eps**0.25):
                    return vanished or self._slope_turns(point, step, radius)
        except NumericalTrouble:
            pass
        return False

    def origin_if_better(self, point: Point, state: RunState) -> Point | None:
        """The origin, if x is racing towards it and it proves the better point.

        No step is short beside an x that tends to zero, so the default test needs this one try.
        """
        model, backend = self._model, self._model.backend
        if state.origin_tried or not self.is_default:
            return None
        if point.x_norm > self._eps**0.4 * state.largest_x_norm:
            return None
        if not 0 < self._subproblems.size(point) <= min(10 * state.last_step, state.radius):
            return None
        state.origin_tried = True
        zeros = backend.zeros()
        if model.box is not None and model.box.clip(backend, zeros, zeros, zeros, 0.0):
            return None
        origin = model.evaluate(zeros)
        noise = ROUND_OFF_ULPS * self._eps * abs(point.value)
        if not -math.inf < origin.value <= point.value + noise:
            return None
        model.differentiate(origin)
        return origin if origin.grad_norm <= _GRADIENT_FALL * point.grad_norm else None

    # ---- Roots

    def is_root(self, point: Point, state: RunState) -> bool:
        if self.tolerance_met(point, state):
            return True
        return self.is_default and self.is_root_to_precision(point)

    def is_root_to_precision(self, point: Point) -> bool:
        # An unknown whose root is zero has no size. It is measured against the others, up to 1.
        backend, metric = self._model.backend, self._subproblems.metric(point)
        typical = metric.length(point.x) / math.sqrt(backend.global_size)
        least = backend.zeros() + 1 if metric.weights is None else backend.xp.sqrt(metric.weights)
        least = backend.combine(least, (typical, least)).clip(self._origin_floor(point), 1.0)
        return self._model.is_root(point, 4 * self._x_tolerance, least)

    # ---- The parts of the default test

    def _origin_floor(self, point: Point) -> float:
        """A size for an x that has come to rest at round-off's distance from zero; else 0."""
        start = min(1.0, self._model.memory.scalars["start_norm"])
        floor = math.sqrt(self._model.gradient_accuracy) * start
        return floor if point.x_norm < floor else 0.0

    def _gradient_is_plausible(self, point: Point, state: RunState) -> bool:
        if point.grad_norm <= _GRADIENT_FALL * state.largest_grad_norm:
            return True
        # A run that began at a solution has had no gradient to lose.
        level = state.first_value - point.value <= math.sqrt(self._eps) * abs(point.value)
        start = self._model.memory.scalars["start_norm"]
        return level or abs(point.x_norm - start) <= self._x_tolerance * start

    def _newton_step(
        self, point: Point, curvature: Curvature, state: RunState, radius: float
    ) -> Step:
        affordable = self._model.backend.global_size <= 10 * SMALL
        dense = self._dense or (curvature.is_dense and affordable)
        if dense:
            curvature.matrix()
        # A loose solve can miss a soft direction, but a tight one is costly when n is large.
        tolerance = max(curvature.accuracy**0.5, 0.0 if affordable else 1e-2)
        problem = self._subproblems.build(point, curvature, replace(state), radius, tolerance)
        diagonal = AutomaticPreconditioner(self._model.memory).in_use
        if problem.is_plain and diagonal is not None:
            problem.precondition_with(diagonal)
        method = self._subproblems.method(point, problem, Exact if dense else Steihaug, dense)
        return method.step(problem.radius(radius)).in_users_units(problem)

    def _slope_turns(self, point: Point, step: Step, radius: float) -> bool:
        """Whether f is rising again a few radii along the step: a witness that does not trust B."""
        model = self._model
        if step.length == 0:
            return True
        beyond = model.advance(point, step.vector, step.factor / step.length * (4 * radius))
        if beyond is None or not math.isfinite(beyond.value):
            return True
        model.differentiate(beyond)
        return (
            not model.backend.dot(beyond.free_gradient, step.vector, math.copysign(1, step.factor))
            < 0
        )
