"""Block Jacobi. A block is a set of variables whose rows have the same sparsity pattern."""

import numpy as np

from .._backends.base import Backend, Vector
from .._sparse.pattern import Pattern
from .band import band_inverse
from .learned import Inverse

_LARGEST = 32


class Blocks:
    """Permutes each block's variables together, so that the block diagonal is a narrow band."""

    def __init__(self, pattern: Pattern) -> None:
        size, own = pattern.size, np.arange(pattern.size)
        # Rows are compared by a random hash of their patterns.
        tags = np.random.default_rng(0).integers(2**62, size=size, dtype="uint64")
        keys = np.add.reduceat(tags[pattern.columns], pattern.starts[:-1])
        _, firsts, kinds = np.unique(keys, return_index=True, return_inverse=True)
        self._order = np.argsort(firsts[kinds], kind="stable")
        self._places = np.empty(size, int)
        self._places[self._order] = own
        leaders = self._places[firsts[kinds]]
        leaders += (self._places - leaders) // _LARGEST * _LARGEST
        self.width = int((self._places - leaders).max())
        rows, columns = pattern.rows, pattern.columns
        self._kept = np.flatnonzero((leaders[rows] == leaders[columns]) & (columns >= rows))
        self.cover_b = 2 * self._kept.size - size == columns.size
        places = self._places[rows[self._kept]]
        self._in_band = places, self._places[columns[self._kept]] - places

    def inverse(self, backend: Backend, values: np.ndarray) -> Inverse:
        xp, band = backend.xp, np.zeros((len(self._order), self.width + 1))
        band[self._in_band] = values[self._kept]
        solve = band_inverse(backend, xp.asarray(band), 64 * backend.eps)
        order, places = xp.asarray(self._order), xp.asarray(self._places)

        def apply(r: Vector, factor: float) -> Vector:
            return solve(r.take(order), factor).take(places)  # type: ignore[attr-defined]

        return apply
