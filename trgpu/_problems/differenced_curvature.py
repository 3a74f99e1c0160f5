"""Hessian-vector products by forward differences of the gradient: Bv ≈ (g(x + hv) − g(x)) / h.

Knoll and Keyes, Jacobian-free Newton-Krylov methods: a survey of approaches and applications,
Journal of Computational Physics 193 (2004).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._backends.base import Backend, Vector
from .box import Box
from .curvature import Curvature
from .differences import FLOOR, STALE, Differencer
from .point import Point
from .step_search import Difference, Limits, search, usual_factor
from .stored import stored


@dataclass
class ProductStep:
    """The length ‖hv‖ of the step for a product, kept from point to point."""

    # A lower limit on the size of x, used when ‖x‖ is near zero.
    floor: float = stored("floor", math.nan)
    # The length that the last search found, and ‖x‖ then. Zero calls for a search.
    length: float = stored("length", 0.0)
    size: float = stored("size", 0.0)


class DifferencedCurvature(Curvature):
    """B v as a forward difference of gradients, whose relative noise is at least ``accuracy``."""

    def __init__(
        self,
        backend: Backend,
        source: str,
        gradient_at: Callable[[Vector], Vector],
        point: Point,
        box: Box | None,
        accuracy: float,
        memory: ProductStep,
        columns: Differencer,
    ) -> None:
        super().__init__(backend, source)
        self.accuracy = math.sqrt(accuracy)
        self._gradient_at, self._box = gradient_at, box
        self._memory, self._columns = memory, columns
        self._x, self._gradient = point.x, point.gradient
        if math.isnan(memory.floor):
            memory.floor = FLOOR * min(1.0, point.x_norm)
        self._size = max(point.x_norm, memory.floor) or FLOOR
        # A longer step would no longer measure the curvature at x.
        self._longest = 1e-2 * max(point.x_norm, 1.0) if point.x_norm else 1e30
        # Without bounds the gradient's norm is known, which saves a pass at each point.
        size = point.grad_norm if box is None else backend.norm(point.gradient)
        self._noise = accuracy * size
        if point.gradient_error is not None:
            self._noise = max(self._noise, backend.norm(point.gradient_error))
        self._length, self._keeps_off_bounds = 0.0, False

    def _times(self, v: Vector) -> Vector:
        v_norm = self.backend.norm(v)
        if v_norm == 0:
            return self.backend.zeros()
        if self._length:
            return self._difference(v, self._length / v_norm)
        memory = self._memory
        if memory.length and 1 / STALE < self._size / memory.size < STALE:
            # Once a point, check that the change in g is neither lost in round-off nor infinite.
            product = self._difference(v, memory.length / v_norm)
            change = self.backend.norm(product) * (memory.length / v_norm)
            if self._noise <= math.sqrt(self.accuracy) * change < math.inf:
                self._length = memory.length
                return product
        return self._search(v, v_norm)

    def _search(self, v: Vector, v_norm: float) -> Vector:
        """Choose the length of the step, and return the product that it gives."""
        best, first = self._trial(v, v_norm, self.accuracy * self._size)
        latest = best

        def take(_: np.ndarray, lengths: np.ndarray) -> Difference:
            nonlocal latest
            latest, difference = self._trial(v, v_norm, lengths.item())
            return difference

        def keep(_: np.ndarray) -> None:
            nonlocal best
            best = latest

        limits = Limits(self._noise, math.inf, self._longest)
        length = search(take, keep, first, limits, np.array([True])).step.item()
        self._length, self._memory.length, self._memory.size = length, length, self._size
        return best

    def _trial(self, v: Vector, v_norm: float, length: float) -> tuple[Vector, Difference]:
        """A product, and its error as estimated from a second one with twice the step."""
        backend, step = self.backend, length / v_norm
        product = self._difference(v, step)
        first, error = backend.norm(product) * step, self._noise
        if not first < math.inf:
            first = error = math.inf
        elif first > error:
            gap = self._difference(v, 2 * step)
            gap_norm = backend.norm(backend.combine(gap, (1.0, gap), (-1.0, product))) * step
            error = max(error, gap_norm) if gap_norm < math.inf else math.inf
        shortfall = error / (math.sqrt(self.accuracy) * first) if first else math.inf
        sizes = length, first, 0.0, error, shortfall, usual_factor(error, self._noise)
        return product, Difference(*np.array(sizes)[:, None])

    def _difference(self, v: Vector, step: float) -> Vector:
        backend = self.backend
        if self._box is None:
            backend.run("combine2", (ahead := backend.empty(), self._x, v), (1.0, step))
            return self._quotient(self._gradient_at(ahead), self._gradient, step)
        product = self._inside(self._box, v, step)
        if not self._keeps_off_bounds and not backend.norm(product) < math.inf:
            # The gradient may be infinite on a bound, so from now on go only half of the way.
            halves = (backend.combine(backend.empty(), (0.5, self._x), (0.5, b)) for b in self._box)
            self._box, self._keeps_off_bounds = Box(*halves), True
            return self._inside(self._box, v, step)
        return product

    def _inside(self, box: Box, v: Vector, step: float) -> Vector:
        backend = self.backend
        ahead = backend.empty()
        if not box.clip(backend, ahead, self._x, v, step):
            return self._quotient(self._gradient_at(ahead), self._gradient, step)
        # Components that a bound cuts short are made up by a step backward.
        refused = backend.combine(backend.empty(), (1.0, self._x), (-1.0, ahead), (step, v))
        behind = backend.empty()
        box.clip(backend, behind, self._x, refused, -1.0)
        at_behind = backend.combine(refused, (1.0, self._gradient_at(behind)))
        return self._quotient(self._gradient_at(ahead), at_behind, step)

    def _quotient(self, ahead: Vector, behind: Vector, step: float) -> Vector:
        # Subtracting first keeps the difference exact.
        run, change = self.backend.run, self.backend.empty()
        run("combine2", (change, ahead, behind), (1.0, -1.0))
        run("scale", (change, change), (1 / step if step else math.nan,))
        return change

    def _form_matrix(self) -> np.ndarray:
        """Column by column, so that each variable has a step of its own."""
        backend, gradient_at = self.backend, self._gradient_at

        def on_host(x: np.ndarray) -> np.ndarray:
            return backend.to_host(gradient_at(backend.from_host(x))).astype(np.float64)

        self.products += backend.size
        self.tally.products += backend.size
        gradient = backend.to_host(self._gradient).astype(np.float64)
        return self._columns.jacobian(on_host, self._x, gradient, self._noise)[0]
