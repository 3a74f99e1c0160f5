"""Large deformations of an elastic solid."""

from itertools import permutations

import numpy as np
import scipy.sparse as sparse

from .base import Array, PointCache, Problem
from .grids import side_for


def _tetrahedra(shape: tuple[int, int, int]) -> sparse.csr_matrix:
    """The gradient, by axis and then element, on a grid of unit cubes cut into six tetrahedra."""
    nodes = np.arange(np.prod(shape)).reshape(shape)
    strides, origins = (shape[1] * shape[2], shape[2], 1), nodes[:-1, :-1, :-1].ravel()
    pick = sparse.identity(nodes.size, format="csr")
    by_axis: list[list[sparse.csr_matrix]] = [[], [], []]
    # Each element is a path along three edges of its cube, one for each axis.
    for path in permutations(range(3)):
        corners = origins
        for axis in path:
            by_axis[axis].append(pick[corners + strides[axis]] - pick[corners])
            corners = corners + strides[axis]
    return sparse.vstack([block for blocks in by_axis for block in blocks], format="csr")


def _crossed(a: Array, b: Array) -> Array:
    """The bilinear map whose value at (F, F) is the cofactor matrix of F, for each element."""
    result = np.empty_like(a)
    for i, j in np.ndindex(3, 3):
        result[i, j] = a[i - 2, j - 2] * b[i - 1, j - 1] - a[i - 2, j - 1] * b[i - 1, j - 2]
    return result


def hyperelasticity(n: int) -> Problem:
    """∫ ½(‖F‖² − 3) − (J − 1) + 2(J − 1)² − b·u, with F = I + ∇u and J = det F, from u = 0.

    A neo-Hookean cantilever, twice as long as it is thick, sags far under its own weight.
    """
    bulk = 4.0
    side = side_for(n // 6, 3)
    length = 2 * side - 1
    # The first face's columns are dropped, which clamps it.
    slope = _tetrahedra((length + 1, side, side))[:, side**2 :]
    divergence = slope.T.tocsr()
    along, across = (np.convolve(np.ones(cells), [0.5, 0.5]) for cells in (length, side - 1))
    volumes = np.kron(along[1:], np.kron(across, across))
    load = np.kron([0, 0, -0.3 / length], volumes)

    def gradients(x: Array) -> Array:
        return np.array([slope @ part for part in x.reshape(3, -1)]).reshape(3, 3, -1)

    def forces(stress: Array) -> Array:
        return np.concatenate([divergence @ row.ravel() for row in stress]) / 6

    def strains(x: Array) -> tuple[Array, ...]:
        stretch = gradients(x) + np.eye(3)[..., None]
        cofactors = _crossed(stretch, stretch)
        return stretch, cofactors, np.einsum("je,je->e", stretch[0], cofactors[0]) - 1

    cache = PointCache(strains, lambda x, shared: (shared[0] * (bulk * shared[2] - 1), shared[1]))

    def f(x: Array) -> float:
        stretch, _, swelling = cache.shared(x)
        shear = 0.5 * (np.einsum("ije,ije->e", stretch, stretch) - 3)
        return float((shear + swelling * (0.5 * bulk * swelling - 1)).sum() / 6 - load @ x)

    def grad(x: Array) -> Array:
        stretch, cofactors, swelling = cache.shared(x)
        return forces(stretch + (bulk * swelling - 1) * cofactors) - load

    def hvp(x: Array, v: Array) -> Array:
        pressed, cofactors = cache.curvature(x)
        move = gradients(v)
        stress = move + bulk * np.einsum("ije,ije->e", cofactors, move) * cofactors
        return forces(stress + _crossed(pressed, move) + _crossed(move, pressed))

    return Problem(f, grad, hvp, np.zeros(load.size), forget=cache.forget)
