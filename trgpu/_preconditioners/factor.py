"""A sparse factorisation on the host, whose size and work are counted before it is made.

With row exchanges, the bound on its size is that of George and Ng, SIAM J. Sci. Stat. Comput. 8
(1987).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._backends.base import HOST_BUDGET
from .._problems.stored import stored
from .._sparse.libraries import Solve, SuperLu, factoriser
from .._sparse.ordering import column_counts, fill_reducing_order
from .._sparse.pattern import Pattern
from .definite import raised_diagonals

# Elimination needs no pivoting if each diagonal entry is this part of the largest in its row.
_STRONG = 1e-3
# For each entry of one triangle: both of SuperLU's, their spare room and SciPy's copies.
BYTES_AN_ENTRY = 64


@dataclass
class Plan:
    """An order of elimination, and what it will cost."""

    order: np.ndarray | None = stored("order")
    # With pivoting: how many of the pattern's entries were not zero. Otherwise, none.
    pivoted: int = stored("pivoted", 0)
    # The entries in one triangular factor, and the sum of the squares of its columns' lengths.
    entries: float = stored("entries", 0.0)
    work: float = stored("work", 0.0)
    # The first reading of the pattern that it is for.
    reading: int = stored("reading", 0)

    def make(self, pattern: Pattern, pivoted: np.ndarray | None) -> None:
        """``pivoted`` marks the entries of a matrix A whose rows will be exchanged. However they
        are, the factors fit in that of AᵀA (George and Ng)."""
        self.order, self.entries, self.work = None, np.inf, np.inf
        self.pivoted, graph = 0 if pivoted is None else int(pivoted.sum()), pattern.graph()
        if pivoted is not None:
            rows = pattern.matrix(pivoted).copy()
            rows.eliminate_zeros()
            lengths = np.diff(rows.indptr).astype(float)
            if 20 * lengths @ lengths > HOST_BUDGET:
                return
            graph = Pattern.around((rows.T @ rows).T.tocsr()).graph()
        self.order = fill_reducing_order(graph)
        counts = column_counts(graph, self.order).astype(float)
        self.entries, self.work = float(counts.sum()), float(counts @ counts)


def needs_pivoting(pattern: Pattern, values: np.ndarray) -> bool:
    sizes = abs(values)
    largest = np.maximum.reduceat(sizes, pattern.starts[:-1])
    return bool((sizes[pattern.diagonal] < _STRONG * largest).any())


class Factoriser:
    """Factorises any matrix of one pattern."""

    def __init__(self, pattern: Pattern, plan: Plan, is_symmetric: bool) -> None:
        assert plan.order is not None
        self.pattern, self._is_symmetric, order = pattern, is_symmetric, plan.order
        pivots = plan.pivoted > 0
        self._library = (
            factoriser(pattern, order) if is_symmetric else SuperLu(pattern, order, pivots)
        )

    def factorise(
        self, values: np.ndarray, accuracy: float, may_be_indefinite: bool
    ) -> Solve | None:
        """A symmetric matrix is made positive definite. ``values`` is overwritten."""
        for diagonal in self._diagonals(values, accuracy):
            values[self.pattern.diagonal] = diagonal
            if solve := self._library.factorise(values, may_be_indefinite and self._is_symmetric):
                return solve
        return None

    def _diagonals(self, values: np.ndarray, accuracy: float) -> Iterator[np.ndarray]:
        pattern, diagonal = self.pattern, values[self.pattern.diagonal]
        if not self._is_symmetric:
            # An empty row is that of a variable which is held fixed.
            yield np.where(np.add.reduceat(abs(values), pattern.starts[:-1]) > 0, diagonal, 1.0)
            return

        def beside(units: np.ndarray) -> np.ndarray:
            sizes = abs(values)
            sizes[pattern.diagonal] = 0
            return pattern.matrix(sizes) @ units

        yield from raised_diagonals(np, diagonal, beside, accuracy)
