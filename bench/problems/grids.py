"""Difference operators on regular grids."""

import math

import numpy as np
import scipy.sparse as sparse

from .base import Array, namespace


def side_for(n: int, dimensions: int) -> int:
    return max(2, round(n ** (1 / dimensions)))


def laplacian(*shape: int) -> sparse.csr_matrix:
    """The positive definite Laplacian of a grid with unit spacing and zeros beyond its edge."""
    n = math.prod(shape)
    diagonals, offsets = [np.full(n, 2.0 * len(shape))], [0]
    for axis, length in enumerate(shape):
        stride = math.prod(shape[axis + 1 :])
        if length > 1:
            has_next = np.arange(n - stride) // stride % length < length - 1
            diagonals += [-1.0 * has_next] * 2
            offsets += [stride, -stride]
    return sparse.diags(diagonals, offsets, shape=(n, n), format="csr")


def differences(image: Array) -> tuple[Array, Array]:
    """Forward differences down and across, zero at the far edges."""
    xp = namespace(image)
    down, across = xp.empty_like(image), xp.empty_like(image)
    xp.subtract(image[1:], image[:-1], out=down[:-1])
    xp.subtract(image[:, 1:], image[:, :-1], out=across[:, :-1])
    down[-1] = across[:, -1] = 0
    return down, across


def add_transposed_differences(total: Array, down: Array, across: Array) -> Array:
    """Add the adjoint of ``differences`` to ``total``, and return it flat."""
    total[1:] += down[:-1]
    total[:-1] -= down[:-1]
    total[:, 1:] += across[:, :-1]
    total[:, :-1] -= across[:, :-1]
    return total.ravel()


def incidence(rows: int, columns: int) -> sparse.csr_matrix:
    """The differences between neighbours in a flattened grid: those down, then those across."""
    down, across = (sparse.eye(m - 1, m, 1) - sparse.eye(m - 1, m) for m in (rows, columns))
    return sparse.vstack(
        [
            sparse.kron(down, sparse.eye(columns), format="csr"),
            sparse.kron(sparse.eye(rows), across, format="csr"),
        ],
        format="csr",
    )
