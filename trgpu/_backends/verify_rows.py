"""Checks a back end's row kernels against NumPy, on a small periodic chain."""

from collections.abc import Iterator

import numpy as np

from .base import Backend
from .row_operations import IN_SEQUENCES, RowPass, run_row_formula
from .sliced_layout import SLICE

# More than one block of threads, and a last slice that is short.
_ROWS = 300


def row_mismatches(backend: Backend) -> list[str]:
    """The operations on which ``backend`` is wrong, alone or in a sequence."""
    wrong, slack = set(), 32 * float(np.finfo("float32").eps)
    for each in samples(backend.dtype):
        count = 2 if each.operation in IN_SEQUENCES else 1
        copies = [tuple(map(backend.xp.array, each.arrays)) for _ in range(count)]
        backend.run_rows(*each._replace(arrays=copies[0]))
        backend.row_sequence([each._replace(arrays=arrays) for arrays in copies[1:]])()
        run_row_formula(np, *each)
        for arrays in copies:
            for found, expected in zip(map(backend.to_host, arrays), each.arrays, strict=True):
                if not np.allclose(found, expected, rtol=slack, atol=slack):
                    wrong.add(each.operation)
    return sorted(wrong)


def samples(dtype: np.dtype) -> Iterator[RowPass]:
    """A pass of every operation. Each must be run on the host before the next is asked for, which
    may read what it has written."""
    rng, n = np.random.default_rng(0), _ROWS
    vector, free = rng.standard_normal(n).astype(dtype), (np.arange(n) != 7).astype(dtype)
    pattern, colours, lengths = _ints(3, n), _ints(n), _ints(n)
    offsets = np.array([-1, 0, 1], "int32")
    yield RowPass("stencil_pattern", n, (pattern, colours, offsets), (3, 3, 1))
    yield RowPass("seed_vector", n, (0 * vector, colours), (1,))
    yield RowPass("count_entries", n, (lengths, pattern), (3,))
    products = np.where(pattern == np.arange(n), 4, -rng.uniform(1, 2, (3, n))).astype(dtype)
    yield RowPass("check_compressed", n, (_floats(n), products, pattern, vector, free), (3,))
    compressed, band = (products, pattern, colours, free), np.zeros((n, 2))
    yield RowPass("pack_band", n, (band, *compressed), (3, 2, 0.5))
    sizes = _ints(1 + -(-n // SLICE))
    yield RowPass("slice_sizes", sizes.size - 1, (sizes, lengths), (n,))
    matrix = _matrix(n, 3)
    yield RowPass("pack_matrix", n, (*matrix, *compressed), (3, 0.5))

    starts, columns = np.arange(0, 3 * n + 1, 3, dtype="int32"), pattern.T.reshape(-1)
    yield RowPass("colour", n, (_ints(n), _ints(n) - 1, starts, columns))
    entries = np.arange(n, dtype="int32").repeat(3), columns, rng.standard_normal(3 * n)
    arrays = np.zeros((2, 2, n)), *entries, colours % 2, vector
    yield RowPass("subtract_entries", 3 * n, arrays, (n, 2))
    yield from _of_multigrid(matrix, vector)
    yield from _of_bands(band, vector, rng)


def _of_multigrid(matrix: tuple[np.ndarray, ...], vector: np.ndarray) -> Iterator[RowPass]:
    n = _ROWS
    smoother, first, choices, leads = _floats(n), _ints(n), _ints(n), _ints(n)
    yield RowPass("weigh_rows", n, (smoother, first, *matrix), (1.6, 0.2))
    yield RowPass("propose", n, (choices, first, smoother, *matrix), (0.35, 0))
    yield RowPass("find_leaders", n, (leads, choices))
    count = int(leads.sum())
    pairs, merged = (_ints(n), _ints(count, 2)), (_floats(count), _ints(count))
    yield RowPass("number_pairs", n, (*pairs, *merged, smoother, choices, leads.cumsum(dtype="i")))
    m = (count + 1) // 2
    fours = np.arange(count, dtype="int32") // 2, np.arange(2 * m, dtype="int32").reshape(m, 2)
    fours[1][fours[1] == count] = -1
    groups, members, lengths = _ints(n), _ints(m, 4) - 1, _ints(m)
    yield RowPass("join_pairs", n, (groups, members, *pairs, *fours))
    yield RowPass("sum_lengths", m, (lengths, matrix[0], members), (4,))
    coarse = _matrix(m, 4)
    arrays = (*coarse, *matrix, members, 0 * matrix[1])
    yield RowPass("merge_columns", m, (*arrays, groups, lengths), (4,))
    yield RowPass("merge_values", m, arrays, (4,))

    r, x, spare, below = _floats(n), _floats(n), _floats(n + 1), (_floats(m), _floats(m))
    yield RowPass("enter_cycle", n, (r, x, vector, smoother), (0.5,))
    yield RowPass("residual", n, (spare[1:], x, *matrix, r))
    yield RowPass("restrict", m, (*below, smoother[:m], members, spare))
    yield RowPass("correct", m, (x, below[1], *coarse, below[0], smoother[:m], members), (1.3,))
    yield RowPass("solve_coarsest", 9, (x, np.outer(r[:9], r[:9]), r[:9], members[:9]), (1.3,))
    yield RowPass("leave_cycle", n, (0 * vector, x, *matrix, r, smoother))


def _of_bands(band: np.ndarray, vector: np.ndarray, rng: np.random.Generator) -> Iterator[RowPass]:
    n, chunks, random = _ROWS, _ROWS // 10, rng.standard_normal
    shape, factors = np.array([n, 1, 1, 10], "int32"), np.zeros((n, 3))
    outputs = factors, np.zeros((2, chunks, 2)), _ints(chunks)
    yield RowPass("factor_chunk", chunks, (shape, *outputs, band, band[:, 0] + 3))
    y, halves, separators = np.zeros(n), np.zeros((2, chunks)), random(chunks)
    yield RowPass("enter_band", chunks, (shape, y, halves, factors, vector), (0.5,))
    yield RowPass("leave_band", chunks, (shape, 0 * vector, factors, y, separators))
    yield RowPass("solve_lower", chunks, (shape, y, halves, factors, random((2, n))))
    yield RowPass("solve_upper", chunks, (shape, np.zeros(n), factors, y, separators))
    arrays = np.array([n, 1, 0, 10], "int32"), 0 * vector, factors[:, :2].copy(), vector
    yield RowPass("solve_blocks", chunks, arrays, (0.5,))

    block, groups = 3, n // 12
    spikes, reduced = random((groups, 3 * block, 2 * block)), np.zeros(groups * block)
    yield RowPass("reduce_blocks", reduced.size, (reduced, spikes, y), (block,))
    inverse = random((groups, 3 * block, 3 * block))
    yield RowPass("expand_blocks", n, (np.zeros(n), inverse, spikes, y, reduced), (block,))


def _ints(*shape: int) -> np.ndarray:
    return np.zeros(shape, "int32")


def _floats(size: int) -> np.ndarray:
    return np.zeros(size, "float32")


def _matrix(rows: int, length: int) -> tuple[np.ndarray, ...]:
    starts = SLICE * length * np.arange(1 + -(-rows // SLICE), dtype="int32")
    return starts, _ints(starts[-1]), _floats(starts[-1])
