"""Builds the subproblem at a point: its norm, units, preconditioner and first radius."""

import math
import time
from functools import partial

from .._backends.base import Backend, Vector
from .._models.callables import UserFunction, as_vector
from .._models.curvature import Curvature
from .._models.dense import norm
from .._models.model import Model
from .._models.quadratic import Effort, Metric, Quadratic, probe_curvature
from .._models.state import Point
from .._steps.newton import modified_newton_point
from .._steps.projected import Projected
from .._steps.step import MethodFactory, Step, StepMethod
from .options import TrustRegion
from .run_state import RunState

# Past this the tridiagonal problem costs more than it saves.
_MOST_LANCZOS_VECTORS = 500
_REACH = 10.0
# The radius is a rough guess itself, so a step need not match it to the last digit.
_SLACK = 1e-3


def effort_for(backend: Backend, region: TrustRegion, tolerance: float) -> Effort:
    size = backend.global_size
    bytes_a_rank = backend.dtype.itemsize * max(math.ceil(size / backend.ranks), 1)
    basis_size = int(min(region.lanczos_memory / bytes_a_rank, _MOST_LANCZOS_VECTORS))
    iterations = region.max_inner or min(4 * size + 20, 10_000)
    return Effort(tolerance, iterations, basis_size if basis_size >= 4 else 0)


class Clock:
    """Tells all ranks alike whether ``max_time`` has run out."""

    def __init__(self, backend: Backend, max_time: float) -> None:
        self._backend = backend
        self.ran_out = False
        self._deadline = time.monotonic() + max_time

    def expired(self, inner_iterations: int = 0) -> bool:
        if self._deadline == math.inf or (self._backend.ranks > 1 and inner_iterations % 16):
            return False
        self.ran_out = any(self._backend.gather(float(time.monotonic() >= self._deadline)))
        return self.ran_out


class Subproblems:
    def __init__(
        self,
        model: Model,
        region: TrustRegion,
        scale: Vector | UserFunction | None,
        precond: UserFunction | None,
        clock: Clock,
    ) -> None:
        self._model, self._backend = model, model.backend
        self._region, self._precond = region, precond
        self.max_radius = region.max_radius
        self._scale = scale if isinstance(scale, UserFunction) else None
        self._fixed_metric = None
        if scale is not None and self._scale is None:
            self._fixed_metric = Metric.from_scale(self._backend, scale)
        effort = effort_for(self._backend, region, 0.0)
        self._effort = effort._replace(reach=_REACH, slack=_SLACK, out_of_time=clock.expired)

    def metric(self, point: Point) -> Metric:
        if point.metric is None:
            point.metric = self._fixed_metric or self._metric_at(point)
        return point.metric

    def scale_by_size(self, point: Point) -> None:
        """From here on measure each variable against its size now, unless it has a scale."""
        backend, vectors = self._backend, self._model.memory.vectors
        if point.x_norm == 0 or (self.metric(point).weights is not None and "sizes" not in vectors):
            return
        typical = point.x_norm / math.sqrt(backend.global_size)
        relative = abs(backend.combine(backend.empty(), (1 / typical, point.x)))
        usable = relative > backend.eps**1.25
        vectors["sizes"] = backend.contiguous(backend.xp.where(usable, relative, 1.0))
        point.metric = None
        point.cache.pop("gradient_length", None)

    def _metric_at(self, point: Point) -> Metric:
        backend = self._backend
        if "sizes" in self._model.memory.vectors:
            scale = 1 / self._model.memory.vectors["sizes"]
        elif self._scale is None:
            scale = self._model.natural_scale(point)
        else:
            scale = as_vector(self._scale(point.shaped), "scale", self._model.shape, backend)
            check_scale(backend, scale)
        return Metric(backend) if scale is None else Metric.from_scale(backend, scale)

    def size(self, point: Point) -> float:
        """‖Dx‖"""
        metric = self.metric(point)
        return point.x_norm if metric.weights is None else metric.unit * metric.length(point.x)

    def gradient_length(self, point: Point) -> float:
        """‖D⁻¹g‖ · unit"""
        metric = self.metric(point)
        if metric.weights is None:
            return point.grad_norm
        if "gradient_length" not in point.cache:
            point.cache["gradient_length"] = metric.dual_length(point.free_gradient)
        return point.cache["gradient_length"]

    def build(
        self,
        point: Point,
        curvature: Curvature,
        state: RunState,
        radius: float,
        tolerance: float,
        gradient_counts: bool = True,
    ) -> Quadratic:
        """The subproblem at ``point``. A ``radius`` of zero first sets the run's first radius.

        At a stationary point the gradient does not count, and the units come from the radius.
        """
        metric, gradient_length = self.metric(point), self.gradient_length(point)
        product = None
        inverse_curvature = state.inverse_curvature
        if not (inverse_curvature and radius):
            product, inverse_curvature, cauchy_length = probe_curvature(
                curvature, metric, point.free_gradient, gradient_length
            )
            radius = radius or self._set_first_radius(point, state, metric.unit * cauchy_length)
        problem = Quadratic.normalised(
            curvature,
            point.free_gradient,
            gradient_length if gradient_counts else 0.0,
            metric,
            self._effort._replace(
                tolerance=tolerance, expects_boundary=state.steps_well_inside < 2
            ),
            self._model.memory,
            inverse_curvature,
            radius,
        )
        problem.gradient_norm = gradient_length * problem.gradient_factor
        problem.position = self.size(point) / metric.unit
        if self._precond is not None:
            problem.operator = partial(self._apply_precond, point.shaped)
        elif curvature.inverse is not None:
            problem.operator, problem.operator_source = curvature.inverse, curvature.source
        elif gradient_length > 0:
            problem.first_product = product
        return problem

    def widen_first_radius(self, problem: Quadratic, state: RunState, line_search: bool) -> None:
        """Allow the full step in a line search, and in a dense fit whose x0 suggests no length."""
        unit = problem.length_unit * problem.metric.unit
        sizeless = problem.position * problem.metric.unit < 1e-3 * state.radius
        if line_search:
            state.radius = self.max_radius
        elif sizeless and self._model.is_fit and problem.curvature.is_dense:
            full = 1.001 * norm(modified_newton_point(problem)[0]) * unit
            state.radius = state.first_radius = min(max(state.radius, full), self.max_radius)

    def note_step(self, start: Point, step: Step, state: RunState) -> None:
        """Take the next subproblem's units and outlook from this step, which saves a product."""
        length, slope = step.length / self.metric(start).unit, self.gradient_length(start)
        inside = not step.on_boundary and step.length < 0.5 * state.radius
        state.steps_well_inside = state.steps_well_inside + 1 if inside else 0
        state.inverse_curvature = min(length / slope, 1e300) if slope else 0.0

    def method(
        self, point: Point, problem: Quadratic, build: MethodFactory, dense: bool
    ) -> StepMethod:
        """The step method, kept inside the bounds if there are any."""
        if dense:
            # Formed first, the matrix answers every later product.
            problem.curvature.matrix()
        if self._model.box is None:
            return build(problem)
        return Projected(
            problem, build, self._model.box, point.x, dense or problem.curvature.is_dense
        )

    def _apply_precond(self, x: Vector, r: Vector) -> Vector:
        assert self._precond is not None
        shape = self._model.shape
        return as_vector(self._precond(x, r.reshape(shape)), "precond", shape, self._backend)

    def _set_first_radius(self, point: Point, state: RunState, cauchy_length: float) -> float:
        size, unit = self.size(point), self.metric(point).unit
        radius = self._region.initial_radius or max(size, cauchy_length)
        if not 0 < radius < math.inf:
            # A linear model at the origin has only one length in it: the distance to f = 0.
            slope = self.gradient_length(point) / unit
            radius = abs(point.value) / slope if slope else 0.0
            radius = radius if 0 < radius < math.inf else unit
        radius = min(max(radius, 16 * self._backend.eps * size), self._region.max_radius)
        state.radius = state.first_radius = radius
        return radius


def check_scale(backend: Backend, scale: Vector) -> None:
    if not all(backend.gather(float(((scale > 0) & (scale < math.inf)).all()))):
        raise ValueError("scale must be positive and finite everywhere, but is not")
