"""Coarsens a sparse matrix by merging strongly coupled rows in pairs (Notay), on the device."""

from typing import NamedTuple

from .._backends.base import Backend
from .._backends.row_operations import are_paired
from .._backends.vector import Table
from .sliced import Matrix

# Jacobi's weights may exceed 1 / Σ|row| by this factor. Below 2, a cycle is positive definite.
_MOST_RELAXATION = 1.6
# A row whose other entries are under this share of its diagonal is left to the smoother.
_DOMINATED = 0.2
# A coupling under this share of its row's strongest makes no pair.
_WEAK = 0.35
# Nor does one between two pairs that is this slight beside those within them.
_SLIGHT = 0.1
_HANDSHAKES = 4


class Grouping(NamedTuple):
    """Each row's group, and each group's members. −1 stands for none."""

    groups: Table
    members: Table


def weigh(backend: Backend, matrix: Matrix) -> tuple[Table, Table]:
    """Jacobi's weights; and each row's own index if it needs a coarse level, or else −1."""
    smoother, choices = (backend.xp.empty(matrix.rows, kind) for kind in ("float32", "int32"))
    limits = (_MOST_RELAXATION, _DOMINATED)
    backend.run_rows("weigh_rows", matrix.rows, (smoother, choices, *matrix.arrays), limits)
    return smoother, choices


class Merger:
    """Forms PᵀAP for matrices A of one pattern, where P copies a group's value to its members."""

    def __init__(self, backend: Backend, fine: Matrix, grouping: Grouping, *, tight: bool) -> None:
        """A ``tight`` layout takes a second pass, and is quicker to multiply."""
        self._backend, self.fine, self.members = backend, fine, grouping.members
        self._places = backend.xp.empty_like(fine.columns)
        lengths = _summed(backend, fine.lengths(), self.members)
        for _ in range(1 + tight):
            self.coarse = Matrix.empty(backend, lengths)
            self._run("merge_columns", grouping.groups, lengths)

    def merge(self) -> Matrix:
        """Bring the coarse values up to date with the fine ones."""
        self._run("merge_values")
        return self.coarse

    def _run(self, operation: str, *more: Table) -> None:
        arrays = (*self.coarse.arrays, *self.fine.arrays, self.members, self._places, *more)
        self._backend.run_rows(operation, self.coarse.rows, arrays, (self.members.shape[1],))


def aggregate(backend: Backend, matrix: Matrix) -> Grouping:
    """Pairs of pairs, so that about a quarter of the rows remain."""
    xp = backend.xp
    smoother, choices = weigh(backend, matrix)
    first = _pair(backend, matrix, smoother, choices, 0.0)
    if not len(first.members):
        return first
    # The smoother will still act on single rows, so it is their weights that a group adds up.
    smoother = 1 / _summed(backend, 1 / smoother, first.members)
    everyone = xp.arange(smoother.size, dtype="int32")
    pairs = Merger(backend, matrix, first, tight=False).merge()
    second = _pair(backend, pairs, smoother, everyone, _SLIGHT)
    members = _padded(backend, first.members, -1).take(second.members, axis=0).reshape(-1, 4)
    return Grouping(_padded(backend, second.groups, -1).take(first.groups), members)


def _pair(
    backend: Backend, matrix: Matrix, smoother: Table, choices: Table, least: float
) -> Grouping:
    xp, rows = backend.xp, matrix.rows
    spare = xp.empty_like(choices)
    for _ in range(_HANDSHAKES):
        backend.run_rows(
            "propose", rows, (spare, choices, smoother, *matrix.arrays), (_WEAK, least)
        )
        spare, choices = choices, spare
    own, is_paired = xp.arange(rows, dtype="int32"), are_paired(xp, choices)
    leaders = xp.where(is_paired | (choices < 0), xp.minimum(own, choices), own)
    leads = leaders == own
    groups = _padded(backend, leads.cumsum(dtype="int32"), 0).take(leaders) - 1
    firsts = own[leads]
    return Grouping(groups, xp.stack([firsts, xp.where(is_paired, choices, -1).take(firsts)], 1))


def _summed(backend: Backend, values: Table, members: Table) -> Table:
    padded = _padded(backend, values, 0)
    return sum(padded.take(column) for column in members.T)


def _padded(backend: Backend, table: Table, value: int) -> Table:
    """With one more row, which an index of −1 picks out."""
    xp = backend.xp
    return xp.concatenate([table, xp.full((1, *table.shape[1:]), value, table.dtype)])
