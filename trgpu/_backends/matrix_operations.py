"""The operations of ``kernels/rows.h`` in array code, as a reference and a fallback."""

from typing import Any

import numpy as np

from .sliced_layout import SLICE, Array, Register, clear, scrambled

operation = MATRIX_OPERATIONS = Register()


@operation("Ii")
def slice_sizes(xp: Any, slices: int, sizes: Array, lengths: Array, _: float) -> None:
    padded = xp.zeros(SLICE * slices, "int32")
    padded[: lengths.size] = lengths
    sizes[0], sizes[1:] = 0, SLICE * padded.reshape(slices, SLICE).max(axis=1)


@operation("IIi")
def stencil_pattern(xp: Any, rows: int, pattern: Array, colours: Array, *rest: Any) -> None:
    (offsets, _, _, wraps), i = rest, xp.arange(rows)
    pattern[...], colours[:] = -1, i % len(pattern)
    for offset in offsets.tolist():
        j = (i + offset) % rows if wraps else i + offset
        is_there = (j >= 0) & (j < rows)
        pattern[j[is_there] % len(pattern), i[is_there]] = j[is_there]


@operation("Ti")
def seed_vector(xp: Any, rows: int, seed: Array, colours: Array, wanted: float) -> None:
    seed[:] = colours == int(wanted)


@operation("Ii")
def count_entries(xp: Any, rows: int, lengths: Array, pattern: Array, _: float) -> None:
    lengths[:] = (pattern >= 0).sum(axis=0)


def _symmetrised(products: Array, pattern: Array, colours: Array, free: Array, slot: int) -> Array:
    j = pattern[slot]
    mean = 0.5 * (products[slot].astype("float64") + products[colours, j])
    mean[~((j >= 0) & (free > 0) & (free[j] > 0))] = 0
    return mean


@operation("Ftitt")
def check_compressed(
    xp: Any, rows: int, errors: Array, products: Array, pattern: Array, *rest: Any
) -> None:
    v, product, _ = rest
    error = product.astype("float64")
    size = abs(error)
    for entries, j in zip(products, pattern, strict=True):
        error -= xp.where(j < 0, 0, entries.astype("float64") * v[j])
        size += abs(entries)
    errors[:] = xp.where(size == 0, 0, abs(error) / size)


@operation("Dtiit")
def pack_band(xp: Any, rows: int, band: Array, *rest: Any) -> None:
    *compressed, slots, width, factor = rest
    band[...], i = 0, xp.arange(rows)
    for slot in range(int(slots)):
        gap = compressed[1][slot] - i
        inside = (gap >= 0) & (gap < width)
        band[i[inside], gap[inside]] = factor * _symmetrised(*compressed, slot)[inside]  # type: ignore[call-arg]


@operation("iIFtiit")
def pack_matrix(
    xp: Any, rows: int, starts: Array, columns: Array, values: Array, *rest: Any
) -> None:
    products, pattern, colours, free, _, factor = rest
    i = xp.arange(rows)
    first = last = clear(xp, rows, starts, columns, values)
    for slot, j in enumerate(pattern):
        last = last + SLICE * ((j >= 0) & (j != i))
        places = xp.where(j == i, first, last)[j >= 0]
        columns[places] = j[j >= 0]
        values[places] = factor * _symmetrised(products, pattern, colours, free, slot)[j >= 0]


@operation("Iiii")
def colour(xp: Any, rows: int, out: Array, colours: Array, starts: Array, columns: Array) -> None:
    own_rank = scrambled(xp, xp.arange(rows))
    rank = xp.where(colours < 0, own_rank, -1)
    bit = xp.ones(rows, dtype="uint64") << (colours % 64).astype("uint64")
    taken = bit * ((colours >= 0) & (colours < 64))
    for _ in range(2):
        ranks, masks = rank, taken
        for k in range(int((starts[1:] - starts[:-1]).max())):
            j = columns[xp.minimum(starts[:-1] + k, starts[1:] - 1)]
            rank, taken = xp.maximum(rank, ranks[j]), taken | masks[j]
    # The count of trailing ones, which is the first colour not taken.
    first = xp.log2(((taken ^ (taken + np.uint64(1))) >> np.uint64(1)).astype("float64") + 1)
    first = xp.where(~taken == 0, 64, first + 0.5).astype("int32")
    out[:] = xp.where((colours < 0) & (rank <= own_rank), first, colours)


@operation("Diidit")
def subtract_entries(xp: Any, count: int, sums: Array, rows: Array, *rest: Any) -> None:
    columns, values, groups, labels, *_ = rest
    ranks = xp.arange(count) - xp.searchsorted(rows, rows)
    for rank in range(int(ranks.max()) + 1 if count else 0):
        k = xp.flatnonzero(ranks == rank)
        sums[0, groups[columns[k]], rows[k]] -= values[k]
        sums[1, groups[columns[k]], rows[k]] -= values[k] * labels[columns[k]]
