"""Block cyclic reduction, which solves a positive definite band system in log n parallel steps.

The band is viewed as block tridiagonal. Eliminating three blocks in every four, which is two steps
of the usual method, leaves a quarter of the system.

Heller, Some aspects of the cyclic reduction algorithm for block tridiagonal linear systems, SIAM J.
Numer. Anal. 13 (1976).
"""

from typing import Any

import numpy as np

from .._backends.base import Backend, Vector
from .._backends.row_operations import RowPass
from .._backends.vector import Table
from .learned import Inverse


def cyclic_reduction(backend: Backend, band: Table) -> Inverse | None:
    """The inverse for ``band[i, d]`` = A[i, i + d], or None if A is not positive definite."""
    xp, block = backend.xp, max(band.shape[1] - 1, 1)
    diagonal, upper = _blocks(xp, band, block)
    down, up, is_last = [], [], False
    r, x = given, found = _work_space(xp, len(diagonal), block)
    while not is_last:
        is_last = len(diagonal) < 4
        if (eliminated := _eliminate(xp, diagonal, upper)) is None:
            return None
        inverse, spikes, diagonal, upper = eliminated
        # The last level's one separator is padding, so its x is the zero that it starts as.
        next_r, next_x = _work_space(xp, len(diagonal), block)
        down.append(RowPass("reduce_blocks", r.size // 4, (next_r, spikes, r), (block,)))
        up.append(RowPass("expand_blocks", r.size, (x, inverse, spikes, r, next_x), (block,)))
        r, x = next_r, next_x
    solve, size = backend.row_sequence([*down[:-1], *reversed(up)]), len(band)

    def apply(r: Vector, factor: float) -> Vector:
        xp.multiply(r, np.float64(factor), out=given[:size])
        solve()
        return backend.from_host(found[:size])

    return apply


def _work_space(xp: Any, count: int, block: int) -> tuple[Table, Table]:
    size = (count + -count % 4) * block
    return xp.zeros(size), xp.zeros(size)


def _eliminate(xp: Any, diagonal: Table, upper: Table) -> tuple[Table, Table, Table, Table] | None:
    """Each group's inverse and spikes, as in ``kernels/bands.h``; then the separators' blocks."""
    block, padding = diagonal.shape[1], -len(diagonal) % 4
    identities = xp.zeros((padding, block, block)) + xp.eye(block)
    diagonal = xp.concatenate([diagonal, identities])
    upper = xp.concatenate([upper, 0 * identities])
    first, third = _inverse(xp, diagonal[0::4]), _inverse(xp, diagonal[2::4])
    if first is None or third is None:
        return None
    left, right = -first @ upper[0::4], -third @ _transposed(upper[1::4])
    middle = _inverse(xp, diagonal[1::4] + _transposed(upper[0::4]) @ left + upper[1::4] @ right)
    if middle is None:
        return None
    response = xp.concatenate([left, 0 * left + xp.eye(block), right], axis=1)
    inverse = xp.ascontiguousarray(response @ middle @ _transposed(response))
    inverse[:, :block, :block] += first
    inverse[:, -block:, -block:] += third

    # The links from the separator before each group, and to the one after it.
    before, after = xp.concatenate([0 * upper[:1], upper[3:-1:4]]), upper[2::4]
    to_before, to_after = inverse[..., :block] @ _transposed(before), inverse[..., -block:] @ after
    diagonal = diagonal[3::4] - _transposed(after) @ to_after[:, -block:]
    diagonal[:-1] -= (before @ to_before[:, :block])[1:]
    upper = -before @ to_after[:, :block]
    spikes = xp.ascontiguousarray(xp.concatenate([to_before, to_after], axis=2))
    return inverse, spikes, diagonal, xp.concatenate([upper[1:], upper[:1]])


def _transposed(blocks: Table) -> Table:
    return blocks.transpose(0, 2, 1)


def _blocks(xp: Any, band: Table, block: int) -> tuple[Table, Table]:
    """The diagonal and superdiagonal blocks, padded with the identity."""
    size, width = band.shape
    padded = xp.zeros((size + -size % block, width))
    padded[:size], padded[size:, 0] = band, 1
    rows = xp.zeros((len(padded) // block, block, 2 * block))
    for i in range(block):
        rows[:, i, i : i + width] = padded[i::block]
    diagonal = rows[:, :, :block]
    return diagonal + _transposed(diagonal * (1 - xp.eye(block))), rows[:, :, block:]


def _inverse(xp: Any, blocks: Table) -> Table | None:
    """Each block's inverse by Gauss-Jordan elimination, or None if a pivot is not positive."""
    blocks, pivots = blocks.copy(), []
    for k in range(blocks.shape[1]):
        column = blocks[:, :, k : k + 1].copy()
        pivots.append(column[:, k].min())
        blocks[:, :, k], blocks[:, k, k] = 0, 1
        row = blocks[:, k : k + 1] / column[:, k : k + 1]
        blocks -= column * row
        blocks[:, k : k + 1] = row
    return blocks if xp.stack(pivots).min() > 0 else None
