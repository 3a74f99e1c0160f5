"""Whether a step from x promises anything that the arithmetic could deliver.

Each variable is measured against its own size, so that a large one cannot excuse a small one.
"""

import math

import numpy as np

from .._backends.base import power_of_two
from .._models.curvature import Curvature
from .._models.state import Point
from .._steps.step import Step


class Resolution:
    """What is lost at ``point`` in f's round-off, or by moving each xᵢ by ``jitter`` times itself.

    A ``floor`` is the size to assume for an x that is as good as zero.
    """

    def __init__(
        self, point: Point, curvature: Curvature, jitter: float, floor: float = 0.0
    ) -> None:
        self._point, self._curvature, self._backend = point, curvature, curvature.backend
        self._jitter, self._floor = jitter, floor
        self._in_f = (
            (128 if self._backend.eps < 1e-10 else 8) * self._backend.eps * abs(point.value)
        )
        self._in_x: float | None = None

    def hides(self, step: Step, relative_radius: float, trust_f: bool = True) -> bool:
        """Whether both ``step`` and a Cauchy step in relative variables are lost."""
        lost_in_f = self._in_f if trust_f else 0.0
        return (
            self._is_lost(step.decrease, lost_in_f) or self._is_lost(self._excess(step), lost_in_f)
        ) and self._is_lost(0.25 * self._relative_decrease(relative_radius), self._in_f)

    def _is_lost(self, decrease: float, lost_in_f: float) -> bool:
        if decrease <= lost_in_f:
            return True
        if self._in_x is None:
            self._in_x = self._jitter_energy()
        return decrease <= lost_in_f + self._in_x

    def _jitter_energy(self) -> float:
        """How much f rises at a minimum under the jitter, with outsize variables left out."""
        backend, point = self._backend, self._point
        moved = backend.noise(backend.empty(), 2, signs=True)
        size, jitter = self._floor, self._jitter
        if size:
            backend.combine(moved, (1 / math.sqrt(backend.global_size), moved))
        else:
            cap = max(1.0, 1e3 * self._typical_size())
            if self._curvature.accuracy > backend.eps:
                # A differenced B cannot place x more finely than its own step.
                cap, jitter = 1.0, max(jitter, 0.25 * math.sqrt(backend.eps))
            size = power_of_two(min(point.x_norm, cap))
            cap = min(cap, float(np.finfo(backend.dtype).max))
            backend.multiply(moved, moved, backend.contiguous(point.x.clip(-cap, cap)), 1 / size)
        energy = backend.dot(self._curvature.times(moved), moved, jitter * size, jitter * size)
        return 0.5 * abs(energy) if math.isfinite(energy) else 0.0

    def _typical_size(self) -> float:
        sizes = self._backend.xp.sort(abs(self._backend.sample(self._point.x)))
        sizes = sizes[sizes > 0]
        return max(self._backend.gather(float(sizes[(sizes.size - 1) // 2]) if sizes.size else 0.0))

    def _excess(self, step: Step) -> float:
        """Σ |gᵢ| × the part of |sᵢ| that is beyond the jitter: a bound on what is left to gain."""
        backend, point = self._backend, self._point
        beyond = backend.combine(backend.empty(), (step.factor, step.vector))
        work = backend.combine(backend.empty(), (self._jitter, point.x))
        xp = backend.xp
        backend.combine(beyond, (1.0, xp.abs(beyond, out=beyond)), (-1.0, xp.abs(work, out=work)))
        xp.maximum(beyond, 0, out=beyond)
        backend.multiply(work, beyond, point.free_gradient)
        return backend.run("fingerprint", (work,))[1]

    def _relative_decrease(self, radius: float) -> float:
        """The Cauchy decrease in the variables sᵢ / xᵢ, which shows a way down that CG can miss."""
        backend, point = self._backend, self._point
        direction = backend.multiply(backend.empty(), point.x, point.free_gradient)
        slope = backend.norm(direction)
        if not 1e-300 < slope < math.inf or slope * radius <= self._in_f:
            return slope * radius
        size = power_of_two(point.x_norm)
        backend.combine(direction, (1 / slope, direction))
        backend.multiply(direction, direction, point.x, -1 / size)
        bend = backend.dot(self._curvature.times(direction), direction, size, size)
        length = slope / bend if bend * radius > slope else radius
        return 0.0 if length <= self._jitter else length * (slope - 0.5 * length * max(bend, 0.0))
