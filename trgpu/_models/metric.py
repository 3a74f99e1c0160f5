"""The norm of the trust region."""

import math
from typing import NamedTuple

import numpy as np

from .._backends.base import Backend, Vector, power_of_two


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


def check_scale(backend: Backend, scale: Vector) -> None:
    if not all(backend.gather(float(((scale > 0) & (scale < math.inf)).all()))):
        raise ValueError("scale must be positive and finite everywhere, but is not")
