"""The relaxation of atoms under a pair potential."""

import numpy as np
import scipy.sparse as sparse
from scipy.spatial import KDTree

from .base import Array, PointCache, Problem
from .grids import side_for


def morse_alloy(n: int) -> Problem:
    """Σ (1 − exp(−4(r − r₀)))² over a neighbour list that is made once, for a shaken fcc crystal.

    One site in twenty is empty, and r₀ is the sum of two radii, each of them 0.46 or 0.54.
    """
    steepness = 4.0
    rng = np.random.default_rng(0)
    sites = np.indices([side_for(2 * n // 3, 3)] * 3).reshape(3, -1).T
    sites = sites[sites.sum(axis=1) % 2 == 0] / 2**0.5
    sites = sites[rng.uniform(size=len(sites)) > 0.05]
    pairs = KDTree(sites).query_pairs(1.5, output_type="ndarray")
    pairs = pairs[np.lexsort(pairs.T)]
    rest = rng.choice([0.46, 0.54], len(sites))[pairs].sum(axis=1)
    where = np.arange(len(pairs)).repeat(2), pairs.ravel()
    separate = sparse.csr_matrix((np.tile([1.0, -1.0], len(pairs)), where))
    gather = separate.T.tocsr()

    def bonds(x: Array) -> tuple[Array, ...]:
        bond = separate @ x.reshape(-1, 3)
        length = np.sqrt(np.einsum("ij,ij->i", bond, bond))
        decay = np.exp(steepness * (rest - length))
        return bond, length, decay, 2 * steepness * decay * (1 - decay) / length

    def stiffness(x: Array, shared: tuple[Array, ...]) -> tuple[Array, ...]:
        bond, length, decay, tension = shared
        axial = 2 * steepness**2 * decay * (2 * decay - 1)
        return bond, (axial - tension) / (length * length), tension[:, None]

    cache = PointCache(bonds, stiffness)

    def f(x: Array) -> float:
        return float(np.square(1 - cache.shared(x)[2]).sum())

    def grad(x: Array) -> Array:
        bond, *_, tension = cache.shared(x)
        return (gather @ (tension[:, None] * bond)).ravel()

    def hvp(x: Array, v: Array) -> Array:
        bond, along, tension = cache.curvature(x)
        move = separate @ v.reshape(-1, 3)
        stretch = along * np.einsum("ij,ij->i", bond, move)
        return (gather @ (tension * move + stretch[:, None] * bond)).ravel()

    x0 = sites.ravel() + 0.05 * rng.standard_normal(sites.size)
    return Problem(f, grad, hvp, x0, forget=cache.forget)
