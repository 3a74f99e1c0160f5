"""Measures noise as Moré and Wild do: from high differences of values along a short line."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends.base import Backend, Vector
from .box import Box

# Fourth differences of seven values cancel a cubic, and magnify noise by √70.
_OFFSETS = (-3, -2, -1, 0, 1, 2, 3)
_WEIGHTS = (1.0, -4.0, 6.0, -4.0, 1.0)
_GAIN = math.sqrt(70)
# Beside the step in question the line is short, so that a kink on it is not taken for noise.
_SPACING = 1 / 64
# Values that repeat have been rounded more coarsely than x. The spacing then grows, up to
# the step itself or this part of x.
_GROWTH, _WIDEST = 32.0, 1e-5


class Line:
    """Points about x, along a step s. They are a few units in the last place off it, at random,
    so that what the rounding of x does to a function counts as noise too."""

    def __init__(self, backend: Backend, box: Box | None, x: Vector, s: Vector, factor: float):
        self._backend, self._box, self._x = backend, box, x
        self._widest = max(_WIDEST * backend.norm(x), abs(factor) * backend.norm(s))
        jitter = backend.noise(backend.empty(), 3)
        backend.multiply(jitter, jitter, x, 4 * backend.eps)
        self._spacing = backend.combine(jitter, (1.0, jitter), (_SPACING * factor, s))

    def noise(self, function: Callable[[Vector], Any], here: Any) -> tuple[Any, float]:
        """The deviation of the noise in ``function``, whose value at x is ``here``: a number or a
        vector. Also the median change from point to point, which a lone jump does not raise."""
        backend, stretch = self._backend, 1.0
        widest = self._widest / (backend.norm(self._spacing) or math.inf)
        while True:
            deviation, totals = self._sample(function, here, stretch)
            changes = np.sort(abs(np.diff(totals)))
            stretch *= _GROWTH
            if changes[1] != 0 or stretch > widest:
                return deviation, float(changes[2])

    def _sample(
        self, function: Callable[[Vector], Any], here: Any, stretch: float
    ) -> tuple[Any, list[float]]:
        backend, spacing = self._backend, self._inside(stretch)
        differences, totals = [0.0, 0.0, 0.0], [0.0] * len(_OFFSETS)
        for k, offset in enumerate(_OFFSETS):
            if offset == 0:
                continue
            x = backend.combine(backend.empty(), (1.0, self._x), (offset * stretch, spacing))
            value = function(x)
            with np.errstate(all="ignore"):
                change = value - here
                del x, value
                is_number = isinstance(change, float)
                totals[k] = change if is_number else math.copysign(backend.norm(change), offset)
                for first in range(max(k - 4, 0), min(k, 2) + 1):
                    differences[first] += _WEIGHTS[k - first] / _GAIN * change
        if not math.isfinite(sum(totals)):
            return 0.0 * here, list(map(float, _OFFSETS))
        # For normal noise, the mean magnitude is 0.8 deviations.
        return sum(map(abs, differences)) / 2.4, totals

    def _inside(self, stretch: float) -> Vector:
        """The spacing, less the variables that a bound would stop."""
        if self._box is None:
            return self._spacing
        reach = (_OFFSETS[-1] + 1) * stretch * abs(self._spacing)
        free = (self._x - self._box.lower > reach) & (self._box.upper - self._x > reach)
        return self._backend.contiguous(self._spacing * free)
