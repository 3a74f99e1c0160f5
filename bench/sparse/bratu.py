"""Bratu's equation, Δu + 6 exp(u) = 0 on the unit square, with u = 0 round it."""

import numpy as np
import scipy.sparse

from .data import SparseFit


def bratu(side: int = 200) -> SparseFit:
    second = scipy.sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (side, side)) * (side + 1) ** 2
    laplacian = scipy.sparse.kronsum(second, second, "csr")
    return SparseFit(
        lambda u: laplacian @ u + 6 * np.exp(u),
        lambda u: laplacian + scipy.sparse.diags(6 * np.exp(u)),
        np.zeros(side * side),
        0.0,
    )
