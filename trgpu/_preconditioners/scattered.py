"""Detects a general sparsity pattern with few entries a row, from products with B.

Columns are split at random into groups. B multiplies each group's 0/1 seed vector, and the same
vector with a distinct label on each column. Where a row has just one unknown entry in a group, the
quotient of the two products is that column's label. Known entries are subtracted, and the columns
are split again.

This is the peeling of Goodrich and Mitzenmacher, Invertible Bloom lookup tables (2011).
"""

import math
from typing import NamedTuple

from .._backends.base import Backend
from .._backends.vector import Table
from .probing import Prober

_SEED = 100
MOST_COLOURS = 64
# A quotient identifies a column only if it is this near its label. Labels are about one apart.
_NEAR = 0.03
# The search ends once the unresolved entries touch less than this fraction of the rows.
_NEGLIGIBLE = 1e-4
_MOST_ROUNDS = 24


class _Entries(NamedTuple):
    rows: Table
    columns: Table
    values: Table


def find_pattern(prober: Prober, row_length: int, is_kept: Table) -> tuple[Table, Table] | None:
    """The pattern among the ``is_kept`` variables, as `Stencil.pattern` gives it, or None."""
    backend, size, groups = prober.backend, prober.backend.size, max(row_length, 2)
    peeling = _Peeling(prober, is_kept)
    for seed in range(_SEED + 1, _SEED + _MOST_ROUNDS):
        if 2 * groups > prober.left:
            break
        read, unread = peeling.run_round(groups, seed)
        if unread <= _NEGLIGIBLE * size:
            return _coloured(backend, peeling.known)
        if read < 0.2 * unread - 10:
            break
        # An unresolved sum has two entries or more, but symmetry has revealed most of those.
        groups = max(round(groups * math.sqrt(unread / (unread + read))), 2)
    return None


class _Peeling:
    def __init__(self, prober: Prober, is_kept: Table) -> None:
        backend, xp, size = prober.backend, prober.backend.xp, prober.backend.size
        self._prober, self._backend, self._is_kept = prober, backend, is_kept
        # With integer labels, two equal entries would look like one halfway between them.
        jitter = 0.4 * backend.xp.asarray(backend.noise(backend.empty(), _SEED))
        self._labels = xp.arange(size, dtype=backend.dtype) + jitter
        # Each round's entries, sorted by row.
        self.known: list[_Entries] = []
        # From the first round: the sums over all groups, and the noise level of each row.
        self._totals: Table | None = None
        self._noise: Table = None

    def run_round(self, groups: int, seed: int) -> tuple[int, int]:
        """Returns the number of entries found, and of sums that still hold several."""
        backend, xp, size = self._backend, self._backend.xp, self._backend.size
        group_of = ((backend.noise(backend.empty(), seed) + 1) * (groups / 2)).astype("int32")
        group_of = xp.where(self._is_kept, xp.minimum(group_of, groups - 1), -1)
        plain, labelled = self._unknown_sums(group_of, groups)
        places = xp.flatnonzero((abs(plain) > self._noise) & self._is_kept)
        values = plain.take(places)
        quotients = labelled.take(places) / values
        columns = xp.fmin(xp.fmax(quotients + 0.5, 0), size - 1).astype("int64")
        near = min(self._prober.resolution * size, _NEAR)
        is_match = abs(quotients - self._labels.take(columns)) < near
        read = xp.flatnonzero(is_match & (group_of.take(columns) == places // size))
        found = _Entries(places.take(read) % size, columns.take(read), values.take(read))
        self.known.append(_mirrored(backend, found))
        # Entries that cancel in the plain product still show in the labelled one.
        is_nonzero = (abs(plain) > self._noise) | (abs(labelled) > self._noise * size)
        return read.size, int((is_nonzero & self._is_kept).sum()) - read.size

    def _unknown_sums(self, group_of: Table, groups: int) -> Table:
        """The plain and labelled products for each group, less the known entries' part."""
        backend, xp, size = self._backend, self._backend.xp, self._backend.size
        sums = xp.empty((2, groups, size))
        for colour in range(groups if self._totals is None else groups - 1):
            seed_vector = backend.contiguous(group_of == colour)
            sums[0, colour] = self._prober.times(seed_vector)
            sums[1, colour] = self._prober.times(seed_vector * self._labels)
        if self._totals is None:
            self._totals = sums.sum(axis=1)
            self._noise = self._prober.resolution * abs(sums[0]).sum(axis=0)
            return sums
        sums[:, -1] = self._totals - sums[:, :-1].sum(axis=1)
        for entries in self.known:
            arrays = sums, *entries, group_of, self._labels
            backend.run_rows("subtract_entries", entries.rows.size, arrays, (size, groups))
        return sums


def _mirrored(backend: Backend, found: _Entries) -> _Entries:
    """The entries and their transposes, sorted and without duplicates."""
    xp, size, (rows, columns, values) = backend.xp, backend.size, found
    keys = xp.concatenate([rows * size + columns, columns * size + rows])
    order = xp.argsort(keys)
    keys = keys.take(order)
    once = xp.flatnonzero(xp.concatenate([keys[:1] >= 0, keys[1:] != keys[:-1]]))
    keys, values = keys.take(once), xp.concatenate([values, values]).take(order.take(once))
    return _Entries((keys // size).astype("int32"), (keys % size).astype("int32"), values)


def _coloured(backend: Backend, known: list[_Entries]) -> tuple[Table, Table] | None:
    """The pattern under a colouring in which no two columns of one colour share a row."""
    xp, size, own = backend.xp, backend.size, backend.xp.arange(backend.size + 1)
    beside = ((i.astype("int64") * size + j)[i != j] for i, j, _ in known)
    keys = xp.concatenate([*beside, own[:-1] * (size + 1)])
    keys.sort()
    rows, columns = keys // size, (keys % size).astype("int32")
    starts = xp.searchsorted(rows, own).astype("int32")
    if int((starts[1:] - starts[:-1]).max()) > MOST_COLOURS:
        return None
    colours, spare = xp.full(size, -1, "int32"), xp.empty(size, "int32")
    while int(colours.min()) < 0:
        backend.run_rows("colour", size, (spare, colours, starts, columns))
        colours, spare = spare, colours
    if (count := int(colours.max()) + 1) > MOST_COLOURS:
        return None
    pattern = xp.full((count, size), -1, "int32")
    pattern[colours.take(columns), rows] = columns
    return pattern, colours
