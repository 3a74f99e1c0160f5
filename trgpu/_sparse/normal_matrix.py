"""Forms JᵀJ for a sparse J, within a limit on its size."""

from typing import Any

import numpy as np
import scipy.sparse

_SAMPLE = 64


def forming_work(row_starts: Any) -> int:
    """The multiplications that `normal_matrix` makes, for a J in CSR form."""
    lengths = (row_starts[1:] - row_starts[:-1]).astype("float64")
    squares = lengths * lengths
    return int((squares * ~_is_dense(lengths)).sum())


def normal_matrix(rows: Any, most_entries: int, *, whole: bool = False) -> Any:
    """JᵀJ in CSR form, or None if it would have more than ``most_entries``.

    Unless ``whole`` is set, dense rows of J are left out: each would fill JᵀJ, and costs CG only
    one iteration. A small diagonal term replaces them, since the rest may be singular.
    """
    is_dense = dense_rows(rows)
    if is_dense.any() and not whole:
        dense = rows[is_dense]
        roots = np.sqrt(dense.power(2).T @ (1 / np.diff(dense.indptr)))
        rows = scipy.sparse.vstack([rows[~is_dense], scipy.sparse.diags(roots)], "csr")
    columns = rows.T.tocsr()
    lengths = np.diff(rows.indptr).astype(float)
    if lengths @ lengths > most_entries and _entries(rows, columns) > most_entries:
        return None
    # Transposing sorts the indices.
    return (columns @ rows).T.tocsr()


def dense_rows(rows: Any) -> np.ndarray:
    """Which rows of a J in CSR form are better kept out of JᵀJ."""
    return _is_dense(np.diff(rows.indptr).astype(float))


def _is_dense(lengths: Any) -> Any:
    """Whether a row alone would give JᵀJ many more entries than J has."""
    return lengths * lengths > 10 * lengths.sum() + 100


def _entries(rows: Any, columns: Any) -> float:
    """An estimate of nnz(JᵀJ), from a few of its rows sampled in proportion to their work."""
    touched = np.append(0, np.diff(rows.indptr)[columns.indices].cumsum())[columns.indptr]
    marks = (np.arange(_SAMPLE) + 0.5) / _SAMPLE * touched[-1]
    chosen = np.searchsorted(touched, marks) - 1
    found = np.diff((columns[chosen] @ rows).indptr)
    return touched[-1] * (found / np.diff(touched)[chosen]).mean()
