"""A float32 sparse matrix in sliced ELLPACK form, as ``kernels/rows.h`` describes it."""

from typing import NamedTuple

import numpy as np

from .._backends.base import Backend
from .._backends.sliced_layout import SLICE
from .._backends.vector import Table


class Matrix(NamedTuple):
    rows: int
    starts: Table
    columns: Table
    values: Table

    @classmethod
    def empty(cls, backend: Backend, lengths: Table) -> "Matrix":
        """An uninitialised matrix with room for rows of these ``lengths``."""
        xp, rows = backend.xp, lengths.size
        sizes = xp.empty(1 + -(-rows // SLICE), "int32")
        backend.run_rows("slice_sizes", sizes.size - 1, (sizes, lengths), (rows,))
        if (room := int(sizes.sum(dtype="int64"))) >= 2**31:
            raise MemoryError("a sliced matrix has 32-bit indices")
        starts = sizes.cumsum(dtype="int32")
        return cls(rows, starts, xp.empty(room, "int32"), xp.empty(room, "float32"))

    @property
    def arrays(self) -> tuple[Table, Table, Table]:
        return self.starts, self.columns, self.values

    def on_host(self, backend: Backend) -> np.ndarray:
        """A dense copy on the host."""
        starts, columns, values = map(backend.to_host, self.arrays)
        slices = np.arange(starts.size - 1).repeat(np.diff(starts))
        rows = SLICE * slices + np.arange(slices.size) % SLICE
        is_real = rows < self.rows
        places = rows[is_real] * self.rows + columns[is_real]
        return np.bincount(places, values[is_real], self.rows**2).reshape(self.rows, self.rows)
