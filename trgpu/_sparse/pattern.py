"""The sparsity pattern of a symmetric matrix."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse


class Pattern:
    """A symmetric pattern in CSR form that includes the diagonal."""

    def __init__(self, starts: np.ndarray, columns: np.ndarray) -> None:
        self.starts, self.columns, self.size = starts, columns, len(starts) - 1
        self.diagonal = np.flatnonzero(self.rows == columns)

    @classmethod
    def around(cls, matrix: Any, other: "Pattern | None" = None) -> "Pattern":
        """The smallest pattern that contains both a canonical CSR ``matrix`` and ``other``."""
        ones = np.ones(matrix.nnz, bool)
        places = scipy.sparse.csr_matrix((ones, matrix.indices, matrix.indptr), matrix.shape)
        union = places + places.T + scipy.sparse.identity(matrix.shape[0], bool, "csr")
        if other is not None:
            union += other.graph()
        return cls(union.indptr, union.indices.copy())

    @property
    def rows(self) -> np.ndarray:
        """Each entry's row index. It is large and seldom needed, so it is not cached."""
        return np.arange(self.size, dtype=self.columns.dtype).repeat(np.diff(self.starts))

    def matrix(self, values: np.ndarray) -> Any:
        return scipy.sparse.csr_matrix((values, self.columns, self.starts), (self.size,) * 2)

    def graph(self) -> Any:
        return self.matrix(np.ones(self.columns.size, bool))

    def is_same(self, other: "Pattern") -> bool:
        return np.array_equal(self.starts, other.starts) and np.array_equal(
            self.columns, other.columns
        )

    def values_of(self, matrix: Any) -> np.ndarray | None:
        """A canonical CSR matrix's values in this pattern, or None if it has entries outside."""
        is_same = np.array_equal(matrix.indptr, self.starts)
        if is_same and np.array_equal(matrix.indices, self.columns):
            return matrix.data.copy()
        # A sparse sum drops zeros, so an imaginary part keeps every entry of the pattern.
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
        """For each entry (i, j), the index of the entry (j, i)."""
        return self.matrix(np.arange(self.columns.size, dtype="int32")).tocsc().data
