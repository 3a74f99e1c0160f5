"""The trust-region subproblem at a point, in units that make its numbers of order one.

g, s and B are rescaled by powers of two. The factors ride along in the fused passes, so they cost
nothing and round nothing, and no method has to guard against overflow.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._backends.base import Backend, Pass, Vector, power_of_two
from .._krylov.basics import KrylovLimits
from .._krylov.cg import ConjugateGradients
from .._preconditioners.interface import Preconditioner, SetUp
from .._preconditioners.recycling import Harvest
from .._problems.curvature import Curvature, Frame
from .._problems.dense import DenseModel, norm
from .._problems.lazy import lazy
from .._problems.metric import Metric
from .._problems.point import Point
from .._problems.probe import probe
from .._problems.stored import stored
from .step import Step, Steps

# Past this the tridiagonal problem costs more than it saves.
_MOST_LANCZOS_VECTORS = 500


@dataclass
class Estimates:
    """Starting guesses that each subproblem leaves for the next, in the user's units."""

    # The last step's length over its gradient's: a rough 1 / ‖B‖. Zero if there is none to trust.
    inverse_curvature: float = stored("inverse_curvature", 0.0)
    # The last λ.
    multiplier: float = stored("multiplier", 0.0)
    # With bounds: the multiple of the gradient at which the last projected search ended, and the
    # most iterations for an inexact solve on one face.
    cauchy_multiple: float = stored("cauchy_multiple", math.inf)
    face_iterations: int = stored("face_iterations", 10)
    # What the last solve of a warm start suggests.
    least_first_radius: float = 0.0

    def note_step(self, start: Point, length: float, newton_length: float) -> None:
        """Take the next subproblem's units from a step, which saves a product. A Newton step on
        equations, which has a ``newton_length``, says nothing of JᵀJ."""
        slope = start.scaled_grad_norm if math.isnan(newton_length) else 0.0
        self.inverse_curvature = min(length / start.metric.unit / slope, 1e300) if slope else 0.0


@dataclass
class Subproblem:
    """Minimise g·s + ½ s·Bs in a ball of ``metric``, where g is ``gradient_factor * gradient``,
    B is ``curvature_factor * curvature``, and s is the user's step over ``length_unit``."""

    curvature: Curvature
    gradient: Vector
    metric: Metric
    limits: KrylovLimits
    estimates: Estimates
    gradient_factor: float
    curvature_factor: float
    length_unit: float
    # ‖D⁻¹g‖ in these units, and ‖Dx‖ / metric.unit in the user's.
    gradient_norm: float
    position: float
    # Whether the radius is to be taken exactly. In a run it is a rough guess itself.
    is_strict: bool = False
    # Where CG is to keep its directions and products, if anywhere.
    harvest: Harvest | None = None
    # With bounds: the step on which a face's model is centred, and how often the face has changed.
    origin: Vector | None = None
    face_changes: int = 0

    @classmethod
    def at(
        cls,
        point: Point,
        curvature: Curvature,
        radius: float,
        limits: KrylovLimits,
        estimates: Estimates,
        is_stationary: bool = False,
    ) -> "Subproblem":
        """The units come from ‖D⁻¹g‖, a rough 1 / ‖B‖ and the radius, or without the first if the
        point ``is_stationary``."""
        metric, length = point.metric, point.scaled_grad_norm
        inverse = estimates.inverse_curvature or probe(curvature, point).inverse_curvature
        g, b = _exponents(0.0 if is_stationary else length, inverse, radius / metric.unit)
        units = math.ldexp(1.0, -g), math.ldexp(1.0, b), math.ldexp(1.0, g + b)
        sizes = length * units[0], point.scaled_norm / metric.unit
        return cls(curvature, point.free_gradient, metric, limits, estimates, *units, *sizes)

    def on_face(self, gradient: Vector, free: Vector, origin: Vector) -> "Subproblem":
        """The model in the ``free`` variables, centred on the step ``origin``.

        ``gradient`` is in the user's units and ``origin`` in this model's, which the result keeps.
        """
        metric = self.metric.on_face(free)
        norm = metric.dual_length(gradient) * self.gradient_factor
        tolerance = self.limits.tolerance * self.gradient_norm / norm if norm else math.inf
        limits = self.limits._replace(tolerance=tolerance)
        return replace(
            self, gradient=gradient, gradient_norm=norm, metric=metric, limits=limits, origin=origin
        )

    # ---- Units

    def radius(self, users_radius: float) -> float:
        """In these units. The cap keeps the squares of lengths far from overflow."""
        largest = 1e100 if self.metric.backend.eps < 1e-10 else 1e15
        return min(users_radius / self.metric.unit / self.length_unit, largest)

    def in_users_units(self, step: Step) -> Step:
        vector, factor, slope, curvature, length, on_boundary, multiplier = step
        unit, scale, g_factor = self.length_unit, self.metric.unit, self.gradient_factor
        if multiplier is not None:
            multiplier /= self.curvature_factor * scale * scale
        sizes = slope * unit / g_factor, curvature * unit / g_factor, length * unit * scale
        return Step(vector, factor * unit, *sizes, on_boundary, multiplier)

    # ---- For the matrix-free methods

    def conjugate_gradients(self, M: Preconditioner) -> ConjugateGradients:
        """CG on B s = −g, ready to run."""
        B, factors = self.curvature, (self.gradient_factor, self.curvature_factor)
        cg = ConjugateGradients(B, self.gradient, M, self.limits, *factors)
        if M.is_the_metric and self.origin is None:
            cg.first_product, B.first_product = B.first_product, None
        if self.harvest is not None:
            cg.on_product = self.harvest.offer
        return cg

    def measure(self, s: Vector, *before: Pass) -> list[float]:
        """The sums of passes that may write s, followed by its slope and its length."""
        slope = "dot", (self.gradient, s), (self.gradient_factor, 1.0)
        return self.metric.length_after([*before, slope], s)

    def null_step(self) -> Step:
        return Step(self.gradient, 0.0, 0.0, 0.0, 0.0, False)

    # ---- For the dense methods

    @lazy
    def dense(self) -> DenseModel:
        """The model on the host, in variables that make the region a ball.

        Read it with floating-point warnings off, once ``curvature.matrix()`` has made any calls.
        """
        return self.curvature.dense_model(self.frame)

    @lazy
    def frame(self) -> Frame:
        """The change of variables of `dense`."""
        gradient = self.gradient_factor * self.on_host(self.gradient)
        free: np.ndarray | slice = slice(None)
        stretch = None
        if self.metric.weights is not None:
            weights = self.on_host(self.metric.weights)
            free = weights.nonzero()[0]
            stretch = np.sqrt(weights[free])
            gradient = gradient[free] * stretch
        origin = None if self.origin is None else self.length_unit * self.on_host(self.origin)
        factors = (self.gradient_factor, self.curvature_factor)
        return Frame(free, stretch, gradient, *factors, origin, self.position / self.length_unit)

    def on_host(self, vector: Vector) -> np.ndarray:
        return self.metric.backend.to_host(vector).astype(np.float64)

    def dense_step(self, s: np.ndarray, on_boundary: bool, multiplier: float | None = None) -> Step:
        """The `Step` for a step of `dense`."""
        length, backend = norm(s), self.metric.backend
        # A vector near unit length keeps its digits in float32.
        factor, (free, stretch, *_) = power_of_two(length), self.frame
        vector = s / factor
        if stretch is not None:
            vector = np.zeros(backend.size)
            vector[free] = stretch * (s / factor)
        sizes = float(self.dense.gradient.dot(s)), self.dense.inner(s, s), length
        return Step(backend.from_host(vector), factor, *sizes, on_boundary, multiplier)


# Solves a subproblem for a radius, with the preconditioner that it sets up if it has use for one.
Method = Callable[[Subproblem, SetUp, float], Steps]


def krylov_limits(backend: Backend, max_inner: int | None, memory: float) -> KrylovLimits:
    """The limits that `TrustRegion` documents, with no tolerance yet."""
    size = backend.global_size
    vector_bytes = backend.dtype.itemsize * max(math.ceil(size / backend.ranks), 1)
    basis_size = int(min(memory / vector_bytes, _MOST_LANCZOS_VECTORS))
    iterations = max_inner or min(4 * size + 20, 10_000)
    return KrylovLimits(0.0, iterations, basis_size if basis_size >= 4 else 0)


def natural_radius(point: Point, curvature: Curvature) -> float:
    """The larger of ‖Dx‖ and the length of the Cauchy step."""
    unit = point.metric.unit
    radius = max(point.scaled_norm, unit * probe(curvature, point).cauchy_length)
    if not 0 < radius < math.inf:
        # A linear model at the origin has only one length in it: the distance to f = 0.
        radius = abs(point.value) / (point.scaled_grad_norm or math.inf) * unit
    return radius if 0 < radius < math.inf else unit


def _exponents(gradient_norm: float, inverse_curvature: float, radius: float) -> tuple[int, int]:
    """Those of the powers of two by which g is divided and B is multiplied."""
    most = 1020
    g, b, r = map(_exponent, (gradient_norm, inverse_curvature, min(radius, 1e300)))
    if gradient_norm > 0:
        b = min(b, r - g)
    else:
        g = min(max(r - b, -most), most)
    # The unit of length, 2^(g + b), must be in range too. An even b has an exact square root.
    return g, 2 * (min(max(b, -most, -most - g), most, most - g) // 2)


def _exponent(size: float) -> int:
    exponent = math.frexp(size)[1] - 1 if 0 < size < math.inf else 0
    return exponent if -1020 < exponent < 1020 else 1020 if exponent > 0 else -1020
