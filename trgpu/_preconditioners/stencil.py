"""Detects a stencil: a pattern with the same offsets in every row, apart from a few dense rows.

A product with a unit vector shows one row. Offsets are taken modulo n, to allow periodic grids.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import count

import numpy as np

from .._backends.base import Backend
from .._backends.vector import Table
from .._problems.stored import stored
from .probing import Prober

MOST_OFFSETS = 130
MOST_DENSE_ROWS = 12
_MOST_OFFSETS_AN_ENTRY = 3
# The rows to sample, as fractions of n. Periodic wraps and dense rows tend to be at the ends.
_PLACES = (0.5473, 0.2917, 0.7741, 0.4159, 0.8623, 0.1381)
_ENDS = (0, -1)


@dataclass
class Stencil:
    # The non-negative offsets. By symmetry, their negatives occur too.
    offsets: np.ndarray | None = stored("offsets")
    wraps: bool = stored("wraps", False)
    dense_rows: np.ndarray | None = stored("dense_rows")
    # The most entries in a sampled row, and whether the sampled rows have the same offsets.
    row_length: int = stored("row_length", 0)
    is_regular: bool = stored("is_regular", False)

    @property
    def border(self) -> list[int]:
        return [] if self.dense_rows is None else self.dense_rows.tolist()

    def survey(self, prober: Prober) -> None:
        """Sample rows until one adds no new offset."""
        size = prober.backend.size
        rows, most = [int(place * size) for place in _PLACES], min(MOST_OFFSETS, size // 3)
        first = prober.support(rows[0], most)
        second = None if first is None else prober.support(rows[1], most)
        if first is None or second is None:
            return
        self.dense_rows = np.intersect1d(first, second)[:MOST_DENSE_ROWS].astype(int)
        self._add(rows[0], first, size)
        self.is_regular = not self._add(rows[1], second, size) or any(
            not self.look(prober, row) for row in rows[2:]
        )
        if self.is_regular:
            for end in _ENDS:
                self.look(prober, end % size)

    def look(self, prober: Prober, row: int) -> bool:
        """Sample a row. True if it adds an offset or a periodic wrap, or is a new dense row."""
        size = prober.backend.size
        support = prober.support(row, min(MOST_OFFSETS, size // 3))
        if row in self.border:
            return False
        if support is not None:
            return self._add(row, support, size)
        self.dense_rows = np.array([*self.border, row])
        return True

    def _add(self, row: int, support: list[int], size: int) -> bool:
        gaps = abs(np.setdiff1d(support, self.border).astype(int) - row)
        self.row_length = max(self.row_length, gaps.size, 1)
        known, wrapped = [0] if self.offsets is None else self.offsets, self.wraps
        self.offsets = np.union1d(known, np.minimum(gaps, size - gaps))
        self.wraps = wrapped or bool((2 * gaps > size).any())
        return len(self.offsets) > len(known) or self.wraps != wrapped

    def is_usable(self) -> bool:
        if not self.is_regular or self.offsets is None:
            return False
        # Where each row has few of the offsets, as on a mesh, a scattered pattern is cheaper.
        most = min(_MOST_OFFSETS_AN_ENTRY * self.row_length, MOST_OFFSETS)
        return 2 * len(self.offsets) - 1 <= most and len(self.border) <= MOST_DENSE_ROWS

    def modulus(self, size: int) -> int:
        """The least p for which j mod p is a valid colouring of the columns j."""
        return _modulus(tuple(self._signed_offsets(size).tolist()), size if self.wraps else 0)

    def pattern(self, backend: Backend) -> tuple[Table, Table]:
        """A table of row i's column of colour c at [c, i], or −1; and each column's colour."""
        xp, size, modulus = backend.xp, backend.size, self.modulus(backend.size)
        pattern, colours = xp.empty((modulus, size), "int32"), xp.empty(size, "int32")
        offsets = xp.asarray(self._signed_offsets(size).astype("int32"))
        scalars = modulus, offsets.size, self.wraps
        backend.run_rows("stencil_pattern", size, (pattern, colours, offsets), scalars)
        return pattern, colours

    def _signed_offsets(self, size: int) -> np.ndarray:
        assert self.offsets is not None
        return np.union1d(self.offsets, -self.offsets[(2 * self.offsets < size) | (not self.wraps)])


@lru_cache(maxsize=8)
def _modulus(offsets: tuple[int, ...], period: int) -> int:
    gaps = np.subtract.outer(offsets, offsets)
    gaps = np.unique(gaps[gaps > 0])
    gaps = np.r_[gaps, period - gaps]
    return next(p for p in count(len(offsets)) if (gaps % p).all())
