"""Forward differences, which halve the calls wherever central ones would add nothing.

A forward difference is wrong by ½ h f″. The last central differences have measured f″, so that term
is taken off. Near their point, what is left is as good as a central difference. Far from it, the
result still serves for as long as the slope is much larger than the term.

Nocedal and Wright, Numerical Optimization, 2nd edition (2006), section 8.1.
"""

from dataclasses import dataclass

import numpy as np

from .dense import norm, row_norms
from .stencils import HostFunction
from .stored import stored

# A run that moves by more than this part of a variable's size is not yet at its end.
_LONG_MOVE = 1e-2
# The slope, and each column, must exceed their errors by these factors.
_OVER_TRUNCATION, _OVER_ROUND_OFF = 1e2, 1e4


@dataclass
class OneSided:
    # The last x at which central differences needed no search, and each column's derivative there.
    centre: np.ndarray | None = stored("centre")
    second_derivatives: np.ndarray | None = stored("bends")

    def may_serve(
        self, x: np.ndarray, last: np.ndarray | None, sizes: np.ndarray, eps: float
    ) -> bool:
        """Whether to try them at x, which follows the point ``last``."""
        if self.centre is None or last is None:
            return False
        return self._is_near(x, sizes, eps) or bool((abs(x - last) > _LONG_MOVE * sizes).any())

    def columns(self, changes: np.ndarray, h: np.ndarray) -> np.ndarray:
        """The Jacobian's transpose. Here and below, floating-point warnings must be turned off."""
        return changes / h[:, None] - self.second_derivatives * (0.5 * h)[:, None]

    def errors(
        self,
        columns: np.ndarray,
        h: np.ndarray,
        x: np.ndarray,
        sizes: np.ndarray,
        value: np.ndarray,
        is_free: np.ndarray | bool,
        eps: float,
    ) -> np.ndarray | None:
        """The norm of each column's error, or None if central differences are needed."""
        assert self.second_derivatives is not None
        slopes, curvatures, size = (
            row_norms(columns),
            row_norms(self.second_derivatives),
            norm(value),
        )
        round_off = 2 * eps * (size + (slopes * abs(x)).max()) / abs(h)
        margin = slopes + _LONG_MOVE * sizes * curvatures - _OVER_ROUND_OFF * round_off
        if not margin.min() > 0:
            return None
        if self._is_near(x, sizes, eps):
            return round_off
        truncation = 0.5 * abs(h) * curvatures
        # Of a column that has vanished, the old correction would be all that is left.
        if value.size > 1 and (slopes < _OVER_TRUNCATION * truncation).any():
            return None
        slope = norm(columns.dot(value / size if value.size > 1 else [1.0]) * sizes * is_free)
        return (
            round_off + truncation if slope > _OVER_TRUNCATION * norm(truncation * sizes) else None
        )

    def _is_near(self, x: np.ndarray, sizes: np.ndarray, eps: float) -> bool:
        return bool((abs(x - self.centre) <= eps**0.25 * sizes).all())


def values_along_axes(function: HostFunction, x: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """The function, in one row for each variable that is moved."""
    rows = []
    for k, end in enumerate(moved.tolist()):
        point = x.copy()
        point[k] = end
        rows.append(function(point))
    return np.array(rows)
