"""The subproblem that a step method solves: m(s) = g·s + ½ s·Bs over ‖Ds‖ ≤ Δ, in unit-free form.

g, s and B are rescaled by powers of two to sizes near one. The factors ride along in the fused
passes, so they cost nothing and round nothing, and no step method has to fear overflow.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._backends.base import Backend, Vector, power_of_two
from .curvature import Curvature, Frame
from .dense import DenseModel
from .lazy import lazy
from .state import Memory, NumericalTrouble


class Metric(NamedTuple):
    """The norm ‖Ds‖, as weights (unit / D)². A weight of zero holds its variable fixed."""

    backend: Backend
    weights: Vector | None = None
    unit: float = 1.0

    @classmethod
    def from_scale(cls, backend: Backend, scale: Vector) -> "Metric":
        unit = power_of_two(backend.norm(scale) / math.sqrt(backend.global_size))
        with np.errstate(all="ignore"):
            inverse = 1 / backend.combine(backend.empty(), (1 / unit, scale))
            largest = float(np.finfo(backend.dtype).max) ** 0.45
            inverse = backend.contiguous(backend.xp.minimum(inverse, largest))
        return cls(backend, backend.multiply(inverse, inverse, inverse), unit)

    def masked(self, mask: Vector) -> "Metric":
        if self.weights is not None:
            mask = self.backend.multiply(self.backend.empty(), mask, self.weights)
        return self._replace(weights=mask)

    def length(self, s: Vector) -> float:
        """‖Ds‖ / unit"""
        return self.backend.norm(s, self.weights, "metric_dot")

    def dual_length(self, g: Vector) -> float:
        """‖D⁻¹g‖ · unit"""
        return self.backend.norm(g, self.weights)

    def inners(self, s: Vector, others: list[Vector]) -> np.ndarray:
        if self.weights is None:
            return self.backend.dots(s, others)
        passes = (self.backend.run("metric_dot", (s, o, self.weights), (1.0, 1.0)) for o in others)
        return np.array([sums[0] for sums in passes])


class Effort(NamedTuple):
    """How hard the step methods work."""

    # Stop when the residual has fallen by this factor.
    tolerance: float
    max_iterations: int
    # How many Lanczos vectors may be stored.
    basis_size: int = 0
    # Whether to store them before they are needed, which is worth it if the boundary may be met.
    expects_boundary: bool = True
    # How many radii from x the search for the Newton point may go.
    reach: float = math.inf
    # The relative error allowed in the length of an exact step on the boundary.
    slack: float = 0.0
    out_of_time: Callable[[int], bool] = lambda iterations: False


@dataclass
class Quadratic:
    """In the step methods' units the gradient is ``gradient_factor * gradient``, the curvature is
    ``curvature_factor * B``, and a step is the user's step over ``length_unit``."""

    backend: Backend
    curvature: Curvature
    gradient: Vector
    metric: Metric
    effort: Effort
    memory: Memory
    gradient_factor: float
    curvature_factor: float
    length_unit: float
    # ‖D⁻¹g‖ in these units.
    gradient_norm: float
    # A preconditioner is one or the other. Neither changes the shape of the region.
    diagonal: Vector | None = None
    operator: Callable[[Vector], Vector] | None = None
    operator_source: str = "precond"
    # ‖Dx‖ / metric.unit, in the user's units.
    position: float = 0.0
    # The step on which this model is centred, if not on x.
    origin: Vector | None = None
    # B times the steepest-descent direction, if it has just been computed.
    first_product: Vector | None = None
    _operator_gain: float | None = field(default=None, repr=False)

    @classmethod
    def normalised(
        cls,
        curvature: Curvature,
        gradient: Vector,
        gradient_norm: float,
        metric: Metric,
        effort: Effort,
        memory: Memory,
        inverse_curvature: float,
        radius: float,
    ) -> "Quadratic":
        """Choose units from ‖D⁻¹g‖, a rough 1 / ‖B‖, and the radius."""
        radius_exponent = _exponent(min(radius / metric.unit, 1e300))
        curvature_exponent = _exponent(inverse_curvature)
        if gradient_norm > 0:
            gradient_exponent = _exponent(gradient_norm)
            curvature_exponent = min(curvature_exponent, radius_exponent - gradient_exponent)
        else:
            gradient_exponent = _clamped(radius_exponent - curvature_exponent)
        curvature_exponent = _clamped(gradient_exponent + curvature_exponent) - gradient_exponent
        # An even exponent has an exact square root, as factorisations need.
        curvature_exponent = 2 * (_clamped(curvature_exponent) // 2)
        gradient_factor = math.ldexp(1.0, -gradient_exponent)
        return cls(
            curvature.backend,
            curvature,
            gradient,
            metric,
            effort,
            memory,
            gradient_factor,
            math.ldexp(1.0, curvature_exponent),
            math.ldexp(1.0, gradient_exponent + curvature_exponent),
            gradient_norm * gradient_factor,
        )

    # ---- Units

    @property
    def largest_radius(self) -> float:
        """Stands for no limit, while squares of lengths stay far from overflow."""
        return 1e15 if self.backend.dtype == np.float32 else 1e100

    def radius(self, users_radius: float) -> float:
        return min(users_radius / self.metric.unit / self.length_unit, self.largest_radius)

    # ---- For the Krylov methods

    @property
    def is_preconditioned(self) -> bool:
        return self.diagonal is not None or self.operator is not None

    @property
    def is_plain(self) -> bool:
        """Whether nothing yet says how the variables are scaled."""
        return self.metric.weights is None and not self.is_preconditioned

    def precondition_with(self, diagonal: Vector | None) -> None:
        # Estimating a diagonal makes products, which may have overwritten the first.
        self.diagonal, self.first_product = diagonal, None

    @property
    def krylov_weights(self) -> Vector | None:
        """The diagonal that is folded into the Krylov passes."""
        return self.metric.weights if self.diagonal is None else self.diagonal

    def precondition(self, r: Vector, factor: float = 1.0) -> Vector:
        """``factor`` times the direction that belongs to the residual r, as a new vector."""
        backend, weights = self.backend, self.krylov_weights
        out = backend.empty()
        if self.operator is None:
            if weights is None:
                return backend.combine(out, (factor, r))
            return backend.multiply(out, r, weights, factor)
        # The operator gets a vector of its own, which it is free to overwrite or return.
        backend.combine(out, (factor, r))
        if weights is not None:
            out *= weights > 0
        given = self.operator(out)
        if self._operator_gain is None:
            self._operator_gain = 1 / power_of_two(backend.norm(given))
        out = backend.combine(backend.empty(), (self._operator_gain, given))
        if weights is not None:
            out *= weights > 0
        return out

    def preconditioned_square(self, r: Vector, direction: Vector, sign: float = 1.0) -> float:
        """r·M⁻¹r, where ``direction`` is ``sign`` times M⁻¹r."""
        square = self.backend.dot(r, direction, sign)
        if not math.isfinite(square):
            raise NumericalTrouble(self.operator_source)
        return square

    def on_face(self, gradient: Vector, mask: Vector, origin: Vector) -> "Quadratic":
        """The model in the variables of ``mask``, centred on the step ``origin``.

        ``gradient`` is in the user's units and ``origin`` in this model's, which the result keeps.
        """
        backend, metric = self.backend, self.metric.masked(mask)
        diagonal = self.diagonal
        if diagonal is not None:
            diagonal = backend.multiply(backend.empty(), diagonal, mask)
        norm = metric.dual_length(gradient) * self.gradient_factor
        tolerance = self.effort.tolerance * self.gradient_norm / norm if norm else math.inf
        return replace(
            self,
            gradient=gradient,
            gradient_norm=norm,
            metric=metric,
            diagonal=diagonal,
            effort=self.effort._replace(tolerance=tolerance),
            origin=origin,
            first_product=None,
        )

    # ---- For the dense methods

    @lazy
    def _frame(self) -> Frame:
        def on_host(vector: Vector) -> np.ndarray:
            return self.backend.to_host(vector).astype(np.float64)

        gradient = self.gradient_factor * on_host(self.gradient)
        free: np.ndarray | slice = slice(None)
        stretch = None
        if self.metric.weights is not None:
            weights = on_host(self.metric.weights)
            free = np.flatnonzero(weights)
            stretch = np.sqrt(weights[free])
            gradient = gradient[free] * stretch
        origin = None if self.origin is None else self.length_unit * on_host(self.origin)
        factors = (self.gradient_factor, self.curvature_factor)
        return Frame(free, stretch, gradient, *factors, origin, self.position / self.length_unit)

    @lazy
    def dense(self) -> DenseModel:
        """The model on the host, in variables that make the region a ball.

        Read it with floating-point warnings off, once ``curvature.matrix()`` has made any calls.
        """
        return self.curvature.dense_model(self._frame)

    def lower_step(self, vector: Vector) -> np.ndarray:
        """The inverse of `lift`."""
        frame = self._frame
        step = self.backend.to_host(vector).astype(np.float64)[frame.free]
        return step if frame.stretch is None else step / frame.stretch

    def lower_gradient(self, gradient: Vector) -> np.ndarray:
        """A gradient in the user's units as one of the dense model."""
        frame = self._frame
        lowered = (
            self.gradient_factor * self.backend.to_host(gradient).astype(np.float64)[frame.free]
        )
        return lowered if frame.stretch is None else lowered * frame.stretch

    def lift(self, dense_step: np.ndarray) -> Vector:
        """A step of the dense model as a vector."""
        frame = self._frame
        if frame.stretch is None:
            return self.backend.from_host(dense_step)
        step = np.zeros(self.backend.size)
        step[frame.free] = frame.stretch * dense_step
        return self.backend.from_host(step)


def probe_curvature(
    curvature: Curvature, metric: Metric, gradient: Vector, gradient_length: float
) -> tuple[Vector, float, float]:
    """One product, a rough 1 / ‖B‖ from it, and the length of the Cauchy step.

    The product is along CG's first direction, so it can serve as `Quadratic.first_product`.
    """
    backend = curvature.backend
    if gradient_length > 0:
        direction = backend.combine(backend.empty(), (-1 / power_of_two(gradient_length), gradient))
    else:
        direction = backend.noise(backend.empty(), 0)
    if metric.weights is not None:
        backend.multiply(direction, direction, metric.weights)
    product = curvature.times(direction)
    length, product_length = metric.length(direction), metric.dual_length(product)
    if not math.isfinite(product_length):
        raise NumericalTrouble(curvature.source)
    if product_length == 0 or length == 0:
        return product, 1e300, 0.0
    inverse_curvature = min(length / product_length, 1e300)
    unit = power_of_two(product_length)
    cosine = backend.dot(direction, product, 1 / length, 1 / unit) * (unit / product_length)
    # Without clear positive curvature, use the distance over which the gradient changes.
    stretch = 1 / cosine if cosine > 0.01 else 1.0
    return product, inverse_curvature, gradient_length * inverse_curvature * stretch


def _clamped(exponent: int) -> int:
    return exponent if -1020 <= exponent <= 1020 else int(math.copysign(1020, exponent))


def _exponent(value: float) -> int:
    """That of `power_of_two`."""
    return _clamped(math.frexp(value)[1] - 1) if 0 < value < math.inf else 0
