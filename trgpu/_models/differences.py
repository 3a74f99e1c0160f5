"""Derivatives by finite differences, with steps that suit the precision and the size of x."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backends.base import Backend, Vector
from .box import Box
from .curvature import Curvature
from .dense import norm
from .state import Memory, Point

# The most variables for which a gradient or a Jacobian is differenced, at 2n calls each time.
DIFFERENCE_LIMIT = 1000
_MOST_GROWTH = 1e4
# As x nears zero, this part of its first size (or of 1, if that is less) stands in for it.
_FLOOR = 1e-3


class _Estimate(NamedTuple):
    derivative: np.ndarray
    step: float
    # The largest first and second differences, to be compared with round-off.
    first: float
    second: float


def _gap(a: _Estimate, b: _Estimate) -> float:
    with np.errstate(all="ignore"):
        return float(abs(a.derivative - b.derivative).max())


class CentralDifferences:
    """The Jacobian of ``function`` at x, a column at a time, on the host.

    ``function`` maps a host vector to a float64 vector with relative noise ``accuracy``. Each step
    starts at accuracy**power times its variable, so units do not matter. It grows where round-off
    would swamp the difference, as it does for a variable that merely happens to be near zero.
    """

    def __init__(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        backend: Backend,
        box: Box | None,
        memory: Memory,
        accuracy: float,
        power: float = 1 / 3,
    ) -> None:
        self._function = function
        self._memory = memory
        self._relative = accuracy**power
        # The factor by which the last Jacobian magnifies noise in the function.
        self.noise_gain = 0.0
        self._backend = backend
        self._accuracy = accuracy
        unbounded = np.full(backend.size, np.inf)
        self._lower = -unbounded if box is None else backend.to_host(box.lower)
        self._upper = unbounded if box is None else backend.to_host(box.upper)

    def jacobian(self, x_on_device: Vector, value: np.ndarray) -> np.ndarray:
        x = self._backend.to_host(x_on_device)
        relative = self._relative
        floor = self._memory.matrices.setdefault("difference_floor", _FLOOR * np.minimum(abs(x), 1))
        sizes = np.maximum(abs(x), floor)
        sizes = np.where(sizes > np.finfo(x.dtype).tiny / self._accuracy, sizes, _FLOOR)
        estimates = [self._shorten(x, value, k, relative * float(sizes[k])) for k in range(x.size)]
        # Round-off in the value is set by its largest term, which cancellation can hide.
        terms = [abs(float(x[k])) * e.first / e.step for k, e in enumerate(estimates) if e.step]
        magnitude = float(abs(value).max()) + max(terms, default=0.0)
        reach = relative * max(1.0, float(abs(x).max()))
        if all(e.first == 0 or not e.step for e in estimates):
            reach *= min(1e30, float(np.finfo(x.dtype).max) ** 0.5)
        columns = [self._resolve(x, value, k, e, magnitude, reach) for k, e in enumerate(estimates)]
        self.noise_gain = norm(np.array([1 / column.step for column in columns if column.step]))
        return np.stack([column.derivative for column in columns], axis=1)

    def _shorten(self, x: np.ndarray, value: np.ndarray, k: int, step: float) -> _Estimate:
        """A first estimate, with a shorter step if x's size has misjudged the function's scale."""
        estimate = self._estimate(x, value, k, step)
        if estimate.step < 0.1 * step and estimate.first <= 8 * self._accuracy * abs(value).max():
            # The box is too narrow for a difference to show anything but noise.
            return _Estimate(np.zeros_like(value), 0.0, math.inf, math.inf)
        # A variable at zero has no size, and its units may be tiny.
        ceiling = float(abs(value).max()) if x[k] == 0 else math.inf
        for _ in range(10):
            if estimate.second < math.inf and not estimate.second > ceiling > 0:
                break
            shorter = self._estimate(x, value, k, estimate.step / _MOST_GROWTH)
            if not shorter.step or (shorter.first == 0 and not estimate.first < math.inf):
                break  # A difference that is lost altogether must not pass for a zero derivative.
            estimate = shorter
        # A large variable may be large only by an offset. Truncation error shows in that tenfold
        # shorter steps agree far better with each other; round-off would make them agree worse.
        while estimate.step > 1e-3 and estimate.second > 1e-4 * estimate.first:
            shorter, shortest = (self._estimate(x, value, k, estimate.step / d) for d in (10, 100))
            if not (shortest.step and _gap(estimate, shorter) > 30 * _gap(shorter, shortest) > 0):
                break
            estimate = shortest
        return estimate

    def _resolve(
        self,
        x: np.ndarray,
        value: np.ndarray,
        k: int,
        estimate: _Estimate,
        magnitude: float,
        reach: float,
    ) -> _Estimate:
        """Lengthen the step until a difference stands clear of round-off."""
        first_wanted = self._relative**1.5 * magnitude
        second_wanted = self._accuracy**0.8 * magnitude
        noise = 8 * self._accuracy * magnitude
        while estimate.first < first_wanted and estimate.second < second_wanted:
            # A variable that has shown no effect at all may be in far larger units.
            lost = estimate.first <= noise
            growth = _MOST_GROWTH if lost else min(4 * first_wanted / estimate.first, _MOST_GROWTH)
            step = min(estimate.step * growth, reach * (1e10 if lost else 1.0))
            if step <= 1.5 * estimate.step:
                break
            longer = self._estimate(x, value, k, step)
            change = _gap(longer, estimate)
            # A change that round-off cannot explain is truncation error.
            consistent = change * estimate.step <= noise or estimate.first == 0
            if not (consistent and math.isfinite(change) and longer.step > 1.5 * estimate.step):
                break
            estimate = longer
        return estimate

    def _estimate(self, x: np.ndarray, value: np.ndarray, k: int, step: float) -> _Estimate:
        """Central differences, or one-sided ones of the same order by a bound or a NaN."""
        here = float(x[k])
        below, above = here - float(self._lower[k]), float(self._upper[k]) - here
        up, down = min(step, above / 2), min(step, below / 2)
        stencils = [(up, 2 * up), (-down, -2 * down)]
        stencils.sort(key=lambda offsets: -abs(offsets[0]))
        if min(below, above) >= step:
            stencils.insert(0, (step, -step))
        estimate = _Estimate(np.zeros_like(value), 0.0, math.inf, math.inf)
        for offsets in stencils:
            attempt = self._fit_parabola(x, value, k, offsets)
            if attempt is not None:
                estimate = attempt
                if math.isfinite(estimate.first):
                    break
        return estimate

    def _fit_parabola(
        self, x: np.ndarray, value: np.ndarray, k: int, offsets: tuple[float, float]
    ) -> _Estimate | None:
        points = [x.copy(), x.copy()]
        with np.errstate(all="ignore"):
            for point, offset in zip(points, offsets, strict=True):
                point[k] = min(max(float(x[k]) + offset, self._lower[k]), self._upper[k])
        a, b = (float(point[k]) - float(x[k]) for point in points)
        if a == 0 or b == 0 or a == b:
            return None
        at_a, at_b = self._function(points[0]), self._function(points[1])
        with np.errstate(all="ignore"):
            slope_a, slope_b = (at_a - value) / a, (at_b - value) / b
            derivative = slope_a * (b / (b - a)) - slope_b * (a / (b - a))
            first, second = abs(derivative).max() * abs(a), abs(slope_a - slope_b).max() * abs(a)
        return _Estimate(derivative, abs(a), float(first), float(second))


class DifferencedCurvature(Curvature):
    """B v as a forward difference of gradients, whose relative noise is ``accuracy``."""

    def __init__(
        self,
        backend: Backend,
        source: str,
        gradient_at: Callable[[Vector], Vector],
        point: Point,
        box: Box | None,
        accuracy: float,
        memory: Memory,
    ) -> None:
        super().__init__(backend, source)
        self.accuracy = math.sqrt(accuracy)
        self._gradient_accuracy = accuracy
        self._gradient_at = gradient_at
        self._x, self._gradient = point.x, point.gradient
        self._box, self._memory = box, memory
        floor = _FLOOR * min(1.0, memory.scalars["start_norm"])
        self._length = self.accuracy * (max(point.x_norm, floor) or _FLOOR)
        self._length_is_tested = False
        self._at_origin = point.x_norm == 0
        # Further than this, a difference would no longer be about x.
        self._reach = 1e30 if self._at_origin else 1e-4 * max(point.x_norm, 1.0)

    def _times(self, v: Vector) -> Vector:
        v_norm = self.backend.norm(v)
        if v_norm == 0:
            return self.backend.zeros()
        product = self._difference(v, self._length / v_norm)
        if self._length_is_tested:
            return product
        # Once a point, see that the change in g is neither lost in round-off nor huge.
        self._length_is_tested = True
        gradient_norm = self.backend.norm(self._gradient)
        for _ in range(12):
            change = self.backend.norm(product) * (self._length / v_norm)
            if not change < math.inf or (self._at_origin and change > gradient_norm > 0):
                factor = 1 / _MOST_GROWTH
            elif (
                change < self._gradient_accuracy**0.75 * gradient_norm
                and self._length < self._reach
            ):
                factor = _MOST_GROWTH
            else:
                break
            other = self._difference(v, factor * self._length / v_norm)
            if factor > 1 and not math.isfinite(self.backend.norm(other)):
                break
            product, self._length = other, factor * self._length
        return product

    def _difference(self, v: Vector, step: float) -> Vector:
        backend = self.backend
        if self._box is None:
            ahead = backend.combine(backend.empty(), (1.0, self._x), (step, v))
            return self._quotient(self._gradient_at(ahead), self._gradient, step)
        ahead = backend.empty()
        if not self._box.clip(backend, ahead, self._x, v, step):
            return self._quotient(self._gradient_at(ahead), self._gradient, step)
        # What the box refuses of the step forward is made up by a step backward.
        refused = backend.combine(backend.empty(), (1.0, self._x), (-1.0, ahead), (step, v))
        behind = backend.empty()
        self._box.clip(backend, behind, self._x, refused, -1.0)
        at_behind = backend.combine(refused, (1.0, self._gradient_at(behind)))
        return self._quotient(self._gradient_at(ahead), at_behind, step)

    def _quotient(self, ahead: Vector, behind: Vector, step: float) -> Vector:
        # Subtracting first keeps the difference exact.
        change = self.backend.combine(self.backend.empty(), (1.0, ahead), (-1.0, behind))
        return self.backend.combine(change, (1 / step if step else math.nan, change))

    def _form_matrix(self) -> np.ndarray:
        """Column by column, so that each variable has a step of its own size."""
        backend, gradient_at = self.backend, self._gradient_at

        def on_host(x: np.ndarray) -> np.ndarray:
            return backend.to_host(gradient_at(backend.from_host(x))).astype(np.float64)

        differences = CentralDifferences(
            on_host, backend, self._box, self._memory, self._gradient_accuracy, power=0.5
        )
        return differences.jacobian(self._x, backend.to_host(self._gradient).astype(np.float64))
