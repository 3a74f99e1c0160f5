"""Groups of columns that share no row, so that one difference serves each group."""

from itertools import pairwise
from typing import Any

import numpy as np


def colours(columns: Any) -> np.ndarray:
    """For a matrix in CSC form: each column in turn takes the first that its rows have not seen."""
    seen, found, indices = [0] * columns.shape[0], [], columns.indices.tolist()
    for start, end in pairwise(columns.indptr.tolist()):
        rows, taken = indices[start:end], 0
        for row in rows:
            taken |= seen[row]
        bit = ~taken & (taken + 1)
        for row in rows:
            seen[row] |= bit
        found.append(bit.bit_length() - 1)
    return np.array(found)
