"""A direct solver for a narrow positive definite band, in a few parallel passes.

Separators cut the rows into chunks that do not touch, so all are eliminated at once. What is left
is a band in the separators, of a thirty-second of the size, and it is treated in the same way.

This is the partitioning method of Arbenz, Cleary, Dongarra and Hegland, A comparison of parallel
solvers for diagonally dominant and general narrow-banded linear systems (1999).
"""

from itertools import pairwise
from typing import NamedTuple

from .._backends.base import Backend, Vector
from .._backends.row_operations import RowPass
from .._backends.vector import Table

# Separators add work in proportion to the width, and beyond this they no longer pay.
WIDEST = 8
# A chunk's rows, as a multiple of its separator's; or with no separator, of a block's.
_CHUNK, _BLOCKS = 32, 8


class _Level(NamedTuple):
    chunks: int
    shape: Table
    factors: Table
    # Work space: L⁻¹r, and the separators' right-hand side and solution.
    y: Table
    halves: Table
    separators: Table


class PartitionedBand:
    """For ``band[i, d]`` = A[i, i + d], but with the diagonal that `factorise` is given."""

    def __init__(self, backend: Backend, band: Table) -> None:
        self._backend, self._band, width = backend, band, band.shape[1] - 1
        self._levels: list[_Level] = []
        # A diagonal of small blocks falls apart into chunks by itself.
        length = _BLOCKS * (width + 1)
        joins = (band[length - d :: length, d:] for d in range(1, width + 1))
        self._is_apart = not any(join.any() for join in joins)
        self._length = length if self._is_apart else _CHUNK * width
        self._separator: int = 0 if self._is_apart else width

    def factorise(self, diagonal: Table) -> bool:
        """False if A is not positive definite."""
        xp, band, length, separator = self._backend.xp, self._band, self._length, self._separator
        self._levels = []
        while True:
            size, width = len(band), band.shape[1] - 1
            if size <= length:
                length, separator = size, 0
            chunks = -(-size // length)
            kept = chunks * separator
            shape = xp.asarray([size, width, separator, length], dtype="int32")
            factors = xp.empty((chunks * length, 1 + width + separator))
            reduced, is_definite = xp.empty((2, kept, 2 * separator)), xp.empty(chunks, "int32")
            arrays = shape, factors, reduced, is_definite, band, diagonal
            self._backend.run_rows("factor_chunk", chunks, arrays)
            if not is_definite.all():
                return False
            y = xp.empty(0 if self._is_apart else len(factors))
            self._levels += [_Level(chunks, shape, factors, y, xp.empty((2, kept)), xp.empty(kept))]
            if not kept:
                self._band = None
                self._solve_separators = self._backend.row_sequence(self._lower_levels())
                return True
            band = reduced[0] + reduced[1]
            diagonal = band[:, 0].copy()

    def __call__(self, r: Vector, factor: float) -> Vector:
        run, top, x = self._backend.run_rows, self._levels[0], self._backend.empty()
        if self._is_apart:
            run("solve_blocks", top.chunks, (top.shape, x, top.factors, r), (factor,))
            return x
        run("enter_band", top.chunks, (top.shape, top.y, top.halves, top.factors, r), (factor,))
        self._solve_separators()
        run("leave_band", top.chunks, (top.shape, x, top.factors, top.y, top.separators))
        return x

    def _lower_levels(self) -> list[RowPass]:
        down, up = [], []
        for above, (chunks, shape, factors, y, halves, separators) in pairwise(self._levels):
            down.append(RowPass("solve_lower", chunks, (shape, y, halves, factors, above.halves)))
            arrays = shape, above.separators, factors, y, separators
            up.append(RowPass("solve_upper", chunks, arrays))
        return [*down, *reversed(up)]
