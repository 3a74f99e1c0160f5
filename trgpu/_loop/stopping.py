"""Decides whether a point is a solution.

With ``gtol`` or ``rtol`` that is a test of the gradient norm and nothing else. The default test
cannot use a gradient norm, which has units, nor the first gradient, which may be huge. It asks
whether the Newton step is negligible: short beside x, and promising no more than round-off.
"""

import math
from dataclasses import replace

from .._backends.base import power_of_two
from .._models.curvature import Curvature
from .._models.model import Model
from .._models.state import NumericalTrouble, Point
from .._steps.exact import Exact
from .._steps.steihaug import Steihaug
from .._steps.step import Step
from .options import Limits
from .run_state import RunState
from .subproblems import Subproblems

SMALL = 100
# Any default success also needs the gradient to have fallen this much, which a kink's does not.
_GRADIENT_FALL = 1e-3


class StoppingTest:
    def __init__(self, model: Model, subproblems: Subproblems, limits: Limits, dense: bool) -> None:
        self._model, self._subproblems, self._limits = model, subproblems, limits
        self._dense = dense
        self._eps = model.backend.eps
        self.is_default = limits.gtol is None and limits.rtol is None
        self.x_tolerance = 0.25 * math.sqrt(self._eps)

    def error(self, point: Point) -> float:
        """What ``gtol`` bounds, in the user's units: ‖g‖, or ‖r‖ for a root."""
        unit = self._model.value_unit
        if self._model.seeks_root:
            return self._model.residual_norm(point) * unit
        return point.grad_norm * unit * unit

    def _relative_error(self, point: Point) -> float:
        return self._model.residual_norm(point) if self._model.seeks_root else point.grad_norm

    def start(self, point: Point, state: RunState) -> None:
        state.first_value = point.value
        state.first_error = self._relative_error(point)

    def shortfall(self, point: Point, state: RunState) -> float:
        """The factor by which the error has still to fall: at least 1 once a tolerance is met."""
        gtol, rtol, unit = self._limits.gtol, self._limits.rtol, self._model.value_unit
        error = self._relative_error(point)
        if error == 0:
            return math.inf
        target = (gtol or 0.0) / unit / (1.0 if self._model.seeks_root else unit)
        target = max(target, (rtol or 0.0) * state.first_error)
        return max(target / error, 1.0) if error <= target else min(target / error, 0.999)

    def holds(self, point: Point, state: RunState) -> bool:
        """The first-order test. For a root it may hold where the residual is not zero."""
        if point.grad_norm == 0 or self.shortfall(point, state) >= 1:
            return True
        if not self.is_default:
            return False
        radius = self.x_tolerance * self._subproblems.size(point)
        if state.accepted:
            # Products are spent only once the last step's curvature says the test may pass.
            metric, gradient = (
                self._subproblems.metric(point),
                self._subproblems.gradient_length(point),
            )
            estimate = state.inverse_curvature * gradient * metric.unit
            if estimate > radius or not self._gradient_has_fallen(point, state):
                return False
        if not radius > 0:
            return False
        curvature = self._model.measured_curvature(point)
        step = self._newton_step(point, curvature, state, radius)
        return not step.on_boundary and self._is_negligible(step, point, curvature, self._eps**0.75)

    def origin_if_better(self, point: Point, state: RunState) -> Point | None:
        """The origin, if x is racing towards it and it proves the better point.

        No step is short beside an x that tends to zero, so the default test needs this one try.
        """
        model, backend = self._model, self._model.backend
        if state.origin_tried or not self.is_default:
            return None
        if point.x_norm > self._eps**0.4 * state.largest_x_norm:
            return None
        if not 0 < self._subproblems.size(point) <= min(10 * state.last_step, 10 * state.radius):
            return None
        state.origin_tried = True
        zeros = backend.zeros()
        if model.box is not None and model.box.clip(backend, zeros, zeros, zeros, 0.0):
            return None
        origin = model.evaluate(zeros)
        if not -math.inf < origin.value <= point.value + 16 * self._eps * abs(point.value):
            return None
        model.differentiate(origin)
        return origin if origin.grad_norm <= 1e-6 * point.grad_norm else None

    def is_at_precision_limit(self, point: Point, state: RunState) -> bool:
        """For a run that can go no further: whether no nearby step promises more than round-off."""
        size = self._subproblems.size(point)
        floor = self._origin_floor(point)
        radius = self._eps**0.25 * max(size, floor * self._subproblems.metric(point).unit)
        if not (radius > 0 and self._gradient_has_fallen(point, state, allow_restart=True)):
            return False
        measured = self._model.measured_curvature(point)
        hessian = self._model.hessian(point)
        try:
            return any(
                self._is_negligible(
                    self._newton_step(point, curvature, state, radius),
                    point,
                    curvature,
                    math.sqrt(self._eps),
                    floor,
                )
                for curvature in ([measured] if hessian is measured else [measured, hessian])
            )
        except NumericalTrouble:
            return False

    def is_root(self, point: Point, state: RunState) -> bool:
        if self.shortfall(point, state) >= 1:
            return True
        return self.is_default and self.is_root_to_precision(point)

    def is_root_to_precision(self, point: Point) -> bool:
        size = max(point.x_norm, self._origin_floor(point))
        return self._model.is_root(point, 4 * self.x_tolerance, size)

    def _origin_floor(self, point: Point) -> float:
        """A size for an x that has come to rest at round-off's distance from zero; else 0."""
        floor = math.sqrt(self._eps) * min(1.0, self._model.memory.scalars["start_norm"])
        return floor if point.x_norm < floor else 0.0

    def _gradient_has_fallen(
        self, point: Point, state: RunState, allow_restart: bool = False
    ) -> bool:
        if point.grad_norm <= _GRADIENT_FALL * state.largest_grad_norm:
            return True
        # A run that began at the limit has had no gradient to lose, and f has not moved.
        unmoved = state.first_value - point.value <= math.sqrt(self._eps) * abs(point.value)
        start = self._model.memory.scalars["start_norm"]
        return allow_restart and (unmoved or abs(point.x_norm - start) <= self.x_tolerance * start)

    def _newton_step(
        self, point: Point, curvature: Curvature, state: RunState, radius: float
    ) -> Step:
        size = self._model.backend.global_size
        dense = self._dense or (curvature.is_dense and size <= 10 * SMALL)
        if dense:
            curvature.matrix()
        # A loose solve can miss a soft direction. A tight one is affordable only when n is small.
        tolerance = max(curvature.accuracy**0.5, 1e-2 if size > 10 * SMALL else 0.0)
        problem = self._subproblems.build(point, curvature, replace(state), radius, tolerance)
        if dense:
            problem.operator = None
        method = self._subproblems.method(point, problem, Exact if dense else Steihaug, dense)
        return method.step(problem.radius(radius)).in_users_units(problem)

    def _is_negligible(
        self, step: Step, point: Point, curvature: Curvature, jitter: float, floor: float = 0.0
    ) -> bool:
        """Whether the step's decrease is lost in f's round-off, or is less than f would change if
        each variable moved by ``jitter`` times its own size."""
        backend = self._model.backend
        allowance = (128 if self._eps < 1e-10 else 8) * self._eps * abs(point.value)
        if step.decrease <= allowance:
            return True
        moved = backend.noise(backend.empty(), 2, signs=True)
        if floor:
            size = floor
            backend.combine(moved, (1 / math.sqrt(backend.global_size), moved))
        else:
            size = point.x_norm
            backend.multiply(moved, moved, point.x, 1 / power_of_two(size))
            size = power_of_two(size)
        energy = backend.dot(curvature.times(moved), moved, jitter * size, jitter * size)
        return step.decrease <= allowance + 0.5 * abs(energy) < math.inf
