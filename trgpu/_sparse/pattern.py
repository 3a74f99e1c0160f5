"""The places of a square matrix's entries, and what follows from those alone."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse


class Pattern:
    """In CSR form. It is symmetric, and includes the diagonal."""

    def __init__(self, starts: np.ndarray, columns: np.ndarray) -> None:
        self.starts, self.columns, self.size = starts, columns, len(starts) - 1
        self.diagonal = np.flatnonzero(self.rows == columns)

    @classmethod
    def around(cls, matrix: Any, other: "Pattern | None" = None) -> "Pattern":
        """The least that holds a matrix in canonical CSR form, and the ``other``."""
        ones = np.ones(matrix.nnz, bool)
        places = scipy.sparse.csr_matrix((ones, matrix.indices, matrix.indptr), matrix.shape)
        union = places + places.T + scipy.sparse.identity(matrix.shape[0], bool, "csr")
        if other is not None:
            union += other.graph()
        return cls(union.indptr, union.indices.copy())

    @property
    def rows(self) -> np.ndarray:
        """Each entry's. They are seldom needed, and as large as the pattern, so are not kept."""
        return np.arange(self.size, dtype=self.columns.dtype).repeat(np.diff(self.starts))

    def matrix(self, values: np.ndarray) -> Any:
        return scipy.sparse.csr_matrix((values, self.columns, self.starts), (self.size,) * 2)

    def graph(self) -> Any:
        return self.matrix(np.ones(self.columns.size, bool))

    def values_of(self, matrix: Any) -> np.ndarray | None:
        """Those of a matrix in canonical CSR form, unless it has entries elsewhere."""
        is_same = np.array_equal(matrix.indptr, self.starts)
        if is_same and np.array_equal(matrix.indices, self.columns):
            return matrix.data.copy()
        # A sum drops zeros, so an imaginary part keeps each of the places.
        both = self.matrix(np.full(self.columns.size, 1j)) + matrix
        return both.data.real.copy() if both.nnz == self.columns.size else None

    @cached_property
    def width(self) -> int:
        return int((self.columns[self.starts[1:] - 1] - np.arange(self.size)).max())

    @cached_property
    def unevenness(self) -> float:
        """The mean square of the rows' lengths over the square of their mean."""
        lengths = np.diff(self.starts).astype(float)
        return float((lengths * lengths).mean() / lengths.mean() ** 2)

    @cached_property
    def mirror(self) -> np.ndarray:
        """Where each entry's transpose is."""
        return self.matrix(np.arange(self.columns.size, dtype="int32")).tocsc().data
