"""Double pairwise aggregation, which coarsens a sparse matrix for multigrid, on the device.

Notay, An aggregation-based algebraic multigrid method, Electron. Trans. Numer. Anal. 37 (2010).
"""

from typing import NamedTuple

from .._backends.base import Backend
from .._backends.vector import Table
from .sliced import Matrix

# A Jacobi weight may exceed 1 / Σ|row| by this factor. Below 2, a cycle is positive definite.
_MOST_RELAXATION = 1.6
# A row whose off-diagonal sum is under this fraction of its diagonal is left to the smoother.
_DOMINATED = 0.2
# A coupling under this fraction of its row's strongest is too weak to form a pair.
_WEAK = 0.35
# The strength that a coupling needs beyond that to join two pairs.
_SECOND_PASS_MARGIN = 0.1
_MATCHING_ROUNDS = 4


class Grouping(NamedTuple):
    """Each row's aggregate, and each aggregate's rows. −1 stands for none."""

    groups: Table
    members: Table


def weigh(backend: Backend, matrix: Matrix, out: Table | None = None) -> tuple[Table, Table]:
    """The Jacobi smoother's weights; and each row's index, or −1 if it needs no coarse level."""
    smoother = backend.xp.empty(matrix.rows, "float32") if out is None else out
    choices = backend.xp.empty(matrix.rows, "int32")
    limits = (_MOST_RELAXATION, _DOMINATED)
    backend.run_rows("weigh_rows", matrix.rows, (smoother, choices, *matrix.arrays), limits)
    return smoother, choices


class GalerkinProduct:
    """Forms PᵀAP for matrices A of one pattern, where P is piecewise constant on aggregates."""

    def __init__(self, backend: Backend, fine: Matrix, grouping: Grouping, *, tight: bool) -> None:
        """With ``tight``, a second pass removes padding, which makes products quicker."""
        self._backend, self.fine, self.members = backend, fine, grouping.members
        self._places = backend.xp.empty_like(fine.columns)
        rows, most = self.members.shape
        lengths = backend.xp.empty(rows, "int32")
        backend.run_rows("sum_lengths", rows, (lengths, fine.starts, self.members), (most,))
        for _ in range(1 + tight):
            self.coarse = Matrix.empty(backend, lengths)
            self._run("merge_columns", grouping.groups, lengths)

    def merge(self) -> Matrix:
        """PᵀAP for the current values of A."""
        self._run("merge_values")
        return self.coarse

    def _run(self, operation: str, *more: Table) -> None:
        arrays = (*self.coarse.arrays, *self.fine.arrays, self.members, self._places, *more)
        self._backend.run_rows(operation, self.coarse.rows, arrays, (self.members.shape[1],))


def aggregate(backend: Backend, matrix: Matrix) -> Grouping:
    """Aggregates of up to four rows, from two passes of pairwise matching."""
    first, smoother, choices = _pair(backend, matrix, *weigh(backend, matrix), 0.0)
    if not len(first.members):
        return first
    pairs = GalerkinProduct(backend, matrix, first, tight=False).merge()
    second, _, _ = _pair(backend, pairs, smoother, choices, _SECOND_PASS_MARGIN)
    xp = backend.xp
    joined = Grouping(xp.empty_like(first.groups), xp.full((len(second.members), 4), -1, "int32"))
    backend.run_rows("join_pairs", matrix.rows, (*joined, *first, *second))
    return joined


def _pair(
    backend: Backend, matrix: Matrix, smoother: Table, choices: Table, least: float
) -> tuple[Grouping, Table, Table]:
    """The pairs, and what `weigh` would give for them."""
    xp, run, rows = backend.xp, backend.run_rows, matrix.rows
    spare = xp.empty_like(choices)
    for _ in range(_MATCHING_ROUNDS):
        run("propose", rows, (spare, choices, smoother, *matrix.arrays), (_WEAK, least))
        spare, choices = choices, spare
    run("find_leaders", rows, (spare, choices))
    counts = spare.cumsum(dtype="int32")
    count = int(counts[-1])
    pairs = Grouping(spare, xp.empty((count, 2), "int32"))
    weighed = xp.empty(count, "float32"), xp.empty(count, "int32")
    run("number_pairs", rows, (*pairs, *weighed, smoother, choices, counts))
    return pairs, *weighed
