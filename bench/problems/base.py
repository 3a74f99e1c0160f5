"""What a problem is, and the cache that shares work between its callables."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import trgpu

Array = Any


@dataclass(frozen=True)
class Problem:
    """Minimise ``f`` from the flat vector ``x0`` until ‖g‖ ≤ ``rtol``·‖g₀‖."""

    f: Callable[[Array], float]
    grad: Callable[[Array], Array]
    hvp: Callable[[Array, Array], Array]
    x0: Array
    rtol: float = 1e-6
    # Empties the cache, so that no solver starts with another's work.
    forget: Callable[[], None] = lambda: None
    bounds: tuple[Array, Array] | None = None
    # The dense Hessian of a small problem, for peers that cannot work from products.
    hess: Callable[[Array], Array] | None = None


def place(data: Any, device: str, dtype: Any) -> Array:
    """A host array or sparse matrix in ``dtype`` on ``device``."""
    data = data.astype(dtype, copy=False)
    return data if device == "cpu" else trgpu.to_device(data, device)


def namespace(array: Array) -> Any:
    return np if isinstance(array, np.ndarray) else trgpu.namespace(array)


def same_point(x: Array, known: Array | None) -> bool:
    """Equality, with a sample first so that a new point rarely costs a full pass."""
    if known is None:
        return False
    stride = max(1, x.size // 64)
    return bool((x[::stride] == known[::stride]).all() and (x == known).all())


class PointCache:
    """Keeps ``shared(x)``, which f and its gradient use, and ``curvature(x, shared(x))``.

    The two are kept apart so that a rejected trial point does not evict the curvature. Points are
    matched by value, since SciPy passes copies and other solvers overwrite their buffers. Only
    within an unbroken run of products is the same object taken to be the same point.
    """

    def __init__(
        self,
        shared: Callable[[Array], Any],
        curvature: Callable[[Array, Any], Any] = lambda x, shared: shared,
    ) -> None:
        self._compute_shared = shared
        self._compute_curvature = curvature
        self.forget()

    def forget(self) -> None:
        self._shared = self._shared_at = None
        self._curvature = self._curvature_at = self._last_multiplied_at = None

    def shared(self, x: Array) -> Any:
        self._last_multiplied_at = None
        if not same_point(x, self._shared_at):
            point = x.copy()
            self._shared, self._shared_at = self._compute_shared(point), point
        return self._shared

    def curvature(self, x: Array) -> Any:
        if x is not self._last_multiplied_at and not same_point(x, self._curvature_at):
            self._curvature = self._compute_curvature(x, self.shared(x))
            self._curvature_at = self._shared_at
        self._last_multiplied_at = x
        return self._curvature
