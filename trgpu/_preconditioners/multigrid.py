"""Algebraic multigrid by plain (unsmoothed) aggregation, in float32.

The coarse correction is over-weighted as in Braess, Towards algebraic multigrid for elliptic
problems of second order, Computing 55 (1995).
"""

from dataclasses import dataclass
from itertools import pairwise

from .._backends.base import Backend, Vector
from .._backends.row_operations import RowPass
from .._backends.vector import Table
from .aggregation import GalerkinProduct, Grouping, aggregate, weigh
from .definite import definite_inverse
from .sliced import Matrix

# A level of at most this many rows is solved directly.
_COARSEST = 100
# Coarsening stops if a level would keep more than this fraction of the rows.
_LEAST_COARSENING = 0.7
# Piecewise constant interpolation makes the coarse correction too small.
_OVER_CORRECTION = 1.3


@dataclass
class _Level:
    matrix: Matrix
    smoother: Table
    r: Table
    x: Table
    # It has one more element in front, which stays zero and is read for an absent member.
    residual: Table

    @property
    def for_a_sweep(self) -> tuple[Table, ...]:
        return self.x, *self.matrix.arrays, self.r, self.smoother


class Multigrid:
    """A V(1, 1) cycle with Jacobi smoothing. It is positive definite even if A is not.

    The aggregates depend little on A's values, so they are kept when `renew` takes in new values.
    """

    def __init__(self, backend: Backend, matrix: Matrix, groupings: list[Grouping] | None) -> None:
        """Without ``groupings``, they are found from the values that ``matrix`` now has."""
        self._backend, self.matrix = backend, matrix
        self.groupings: list[Grouping] = []
        self._products: list[GalerkinProduct] = []
        self._levels = [self._level(matrix)]
        while grouping := self._next_grouping(matrix, groupings):
            self.groupings.append(grouping)
            self._products.append(GalerkinProduct(backend, matrix, grouping, tight=True))
            matrix = self._products[-1].merge()
            self._levels.append(self._level(matrix))
        is_solved = self._products and matrix.rows <= _COARSEST
        self._inverse = backend.xp.empty((matrix.rows,) * 2, "float32") if is_solved else None
        self._correct_top = backend.row_sequence(self._coarse_correction())

    def renew(self) -> None:
        backend = self._backend
        for product in self._products:
            product.merge()
        for level in self._levels:
            weigh(backend, level.matrix, level.smoother)
        if self._inverse is not None:
            inverse = definite_inverse(self._levels[-1].matrix.on_host(backend), 1e-6)
            self._inverse[...] = backend.xp.asarray(inverse.astype("float32"))

    def __call__(self, r: Vector, factor: float) -> Vector:
        run, top, out = self._backend.run_rows, self._levels[0], self._backend.empty()
        run("enter_cycle", r.size, (top.r, top.x, r, top.smoother), (factor,))
        self._correct_top()
        run("leave_cycle", r.size, (out, *top.for_a_sweep))
        return out

    def _coarse_correction(self) -> list[RowPass]:
        """The passes between the finest level's two sweeps."""
        down, up, factor, steps = [], [], (_OVER_CORRECTION,), pairwise(self._levels)
        for (fine, coarse), (_, members) in zip(steps, self.groupings, strict=True):
            rows, system = coarse.matrix.rows, (fine.x, *fine.matrix.arrays, fine.r)
            restricted = coarse.r, coarse.x, coarse.smoother, members, fine.residual
            down.append(RowPass("residual", fine.matrix.rows, (fine.residual[1:], *system)))
            down.append(RowPass("restrict", rows, restricted))
            if coarse is self._levels[-1] and self._inverse is not None:
                arrays = fine.x, self._inverse, coarse.r, members
                up.append(RowPass("solve_coarsest", rows, arrays, factor))
            else:
                up.append(RowPass("correct", rows, (fine.x, *coarse.for_a_sweep, members), factor))
        return [*down, *reversed(up)]

    def _next_grouping(self, matrix: Matrix, given: list[Grouping] | None) -> Grouping | None:
        depth = len(self.groupings)
        if given is not None:
            return given[depth] if depth < len(given) else None
        if depth and matrix.rows <= _COARSEST:
            return None
        grouping = aggregate(self._backend, matrix)
        return grouping if 0 < len(grouping.members) < _LEAST_COARSENING * matrix.rows else None

    def _level(self, matrix: Matrix) -> _Level:
        xp = self._backend.xp
        smoother, r, x = (xp.empty(matrix.rows, "float32") for _ in range(3))
        return _Level(matrix, smoother, r, x, xp.zeros(matrix.rows + 1, "float32"))
