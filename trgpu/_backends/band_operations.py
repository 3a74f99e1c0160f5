"""The operations of ``kernels/bands.h`` in array code, as a reference. The header documents them.

They take the arguments that `sliced_layout.py` describes, and work on all chunks at once.
"""

from collections.abc import Callable
from typing import Any

Array = Any


def _in_chunks(xp: Any, values: Array, chunks: int, length: int, filling: float = 0.0) -> Array:
    padded = xp.full(chunks * length, filling)
    padded[: len(values)] = values
    return padded.reshape(chunks, length)


def _of_the_next(xp: Any, values: Array) -> Array:
    """Each chunk's values, in the place of the chunk before it."""
    return xp.concatenate([values[1:], values[:1]])


def factor_chunk(xp: Any, chunks: int, shape: Array, factors: Array, *rest: Array) -> None:
    (reduced, is_definite, band, diagonal), (size, w, s, length) = rest, shape.tolist()
    rows = factors.reshape(chunks, length, 1 + w + s)
    rows[...] = 0
    rows[:, :, 0] = _in_chunks(xp, diagonal, chunks, length, 1.0)
    for d in range(1, w + 1):
        entries = _in_chunks(xp, band[: max(size - d, 0), d], chunks, length)
        rows[:, : max(length - d, 0), d] = entries[:, : max(length - d, 0)]
        for q in range(max(s - d, 0), s):
            rows[1:, q + d - s, 1 + w + q] = entries[:-1, length - s + q]
    before = xp.zeros((chunks, s, 2 * s))
    is_definite[:] = 1
    for j in range(length - s):
        row = rows[:, j]
        inverse, spike = 1 / row[:, :1], row[:, 1 + w :]
        is_definite[:] = xp.where(row[:, 0] > 0, is_definite, 0)
        for d in range(1, min(w + 1, length - j)):
            multiple = row[:, d : d + 1] * inverse
            rows[:, j + d, : w + 1 - d] -= multiple * row[:, d : w + 1]
            rows[:, j + d, 1 + w :] -= multiple * spike
        for p in range(s):
            before[:, p, : s - p] -= spike[:, p : p + 1] * inverse * spike[:, p:]
        row[:, 1:] *= inverse
        row[:, :1] = inverse
    halves = reduced.reshape(2, chunks, s, 2 * s)
    halves[0] = 0
    for p in range(s):
        row = rows[:, length - s + p]
        halves[0, :, p, : s - p] = row[:, : s - p]
        for q in range(s):
            before[:, q, s + p - q] = row[:, 1 + w + q]
    halves[1] = _of_the_next(xp, before)


def _lower(xp: Any, chunks: int, shape: Array, *rest: Array) -> None:
    (y, reduced, factors, r), (_, w, s, length) = rest, shape.tolist()
    rows, r = factors.reshape(chunks, length, 1 + w + s), _in_chunks(xp, r, chunks, length)
    y, halves = y.reshape(chunks, length), reduced.reshape(2, chunks, s)
    pending, before = xp.zeros((chunks, length + w)), xp.zeros((chunks, s))
    for j in range(length - s):
        y[:, j] = r[:, j] + pending[:, j]
        pending[:, j + 1 : j + 1 + w] -= rows[:, j, 1 : 1 + w] * y[:, j : j + 1]
        before -= rows[:, j, 1 + w :] * y[:, j : j + 1]
    halves[0] = y[:, length - s :] = r[:, length - s :] + pending[:, length - s : length]
    halves[1] = _of_the_next(xp, before)


def enter_band(xp: Any, chunks: int, *rest: Any) -> None:
    *arrays, r, factor = rest
    _lower(xp, chunks, *arrays, factor * r.astype("float64"))


def solve_lower(xp: Any, chunks: int, *rest: Array) -> None:
    *arrays, halves = rest
    _lower(xp, chunks, *arrays, halves[0] + halves[1])


def solve_upper(xp: Any, chunks: int, shape: Array, out: Array, *rest: Array) -> None:
    (factors, y, separators), (size, w, s, length) = rest, shape.tolist()
    rows, y = factors.reshape(chunks, length, 1 + w + s), y.reshape(chunks, length)
    own = separators.reshape(chunks, s)
    y[:, length - s :], before = own, xp.concatenate([own[-1:], own[:-1]])
    for j in reversed(range(length - s)):
        value = rows[:, j, 0] * y[:, j]
        for q in range(s):
            value -= rows[:, j, 1 + w + q] * before[:, q]
        for d in range(min(w, length - 1 - j), 0, -1):
            value -= rows[:, j, d] * y[:, j + d]
        y[:, j] = value
    out[:] = y.reshape(-1)[:size]


def solve_blocks(xp: Any, chunks: int, shape: Array, out: Array, *rest: Any) -> None:
    (factors, r, factor), nothing = rest, xp.empty(0)
    y = xp.empty(len(factors), out.dtype)
    enter_band(xp, chunks, shape, y, nothing, factors, r, factor)
    solve_upper(xp, chunks, shape, out, factors, y, nothing)


def reduce_blocks(xp: Any, rows: int, out: Array, spikes: Array, r: Array, _: float) -> None:
    groups, interior, block = len(spikes), spikes.shape[1], spikes.shape[1] // 3
    r = r.reshape(groups, 4 * block)
    total = r[:, interior:].copy()
    for k in range(interior):
        total -= spikes[:, k, block:] * r[:, k : k + 1]
    for k in range(interior):
        total[:-1] -= spikes[1:, k, :block] * r[1:, k : k + 1]
    out[:rows] = total.reshape(-1)


def expand_blocks(xp: Any, rows: int, out: Array, inverse: Array, *rest: Any) -> None:
    spikes, r, separators, _ = rest
    groups, interior, block = len(spikes), spikes.shape[1], spikes.shape[1] // 3
    x, r = out.reshape(groups, 4 * block), r.reshape(groups, 4 * block)
    x[:, :interior] = 0
    x[:, interior:] = separators = separators[: groups * block].reshape(groups, block)
    for k in range(interior):
        x[:, :interior] += inverse[:, k] * r[:, k : k + 1]
    for k in range(block):
        x[1:, :interior] -= spikes[1:, :, k] * separators[:-1, k : k + 1]
    for k in range(block):
        x[:, :interior] -= spikes[:, :, block + k] * separators[:, k : k + 1]


# Each one's type codes and formula.
BAND_OPERATIONS: dict[str, tuple[str, Callable[..., None]]] = {
    "factor_chunk": ("iDDIdd", factor_chunk),
    "enter_band": ("iDDdt", enter_band),
    "solve_lower": ("iDDdd", solve_lower),
    "solve_upper": ("iDdDd", solve_upper),
    "leave_band": ("iTdDd", solve_upper),
    "solve_blocks": ("iTdt", solve_blocks),
    "reduce_blocks": ("Ddd", reduce_blocks),
    "expand_blocks": ("Ddddd", expand_blocks),
}
