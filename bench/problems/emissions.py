"""Where methane comes from, given how much of it is found downwind."""

import numpy as np
import scipy.sparse as sparse
from scipy.ndimage import gaussian_filter

from .base import Array, PointCache, Problem
from .grids import incidence, side_for


def methane_sources(n: int) -> Problem:
    """Σ √(1 + r²) + ½‖x − 1‖² + ‖∇x‖², for factors x ≥ 0 that scale an inventory, from 1.

    r holds the errors in n/2 soundings, in units of their noise, which has heavy tails. A sounding
    sums the emissions along paths traced back through the wind. Some listed sources have closed.
    """
    side = side_for(n, 2)
    size, soundings, paths, steps = side**2, side**2 // 2, 4, 20
    rng = np.random.default_rng(0)

    def patches(width: float) -> Array:
        field = gaussian_filter(rng.standard_normal((side, side)), width, mode="wrap").ravel()
        return (field - field.mean()) / field.std()

    inventory = np.exp(0.7 * patches(6) + rng.normal(0, 0.7, size))
    truth = np.exp(0.5 * patches(3)) * (patches(4) > -0.8)
    winds = rng.rayleigh(0.7, soundings) * np.exp(1j * rng.vonmises(0.4, 1, soundings))
    gusts = rng.normal(0, 0.5, (steps, paths, soundings, 2)) @ [1, 1j]
    trails = rng.uniform(0, side, (soundings, 2)) @ [1, 1j] + (gusts - winds).cumsum(axis=0)
    rows, columns = np.floor([trails.imag, trails.real]).astype(int)
    inside = (rows >= 0) & (rows < side) & (columns >= 0) & (columns < side)
    age, _, sounding = inside.nonzero()
    cells = (rows * side + columns)[inside]
    contributions = inventory[cells] * np.exp(-age / 10) / paths
    footprints = sparse.csr_matrix((contributions, (sounding, cells)), (soundings, size))
    transposed = footprints.T
    measured = footprints @ truth + rng.standard_t(4, soundings)
    faces = incidence(side, side)
    prior = (sparse.eye(size) + 2 * faces.T @ faces).tocsr()

    def terms(x: Array) -> tuple[Array, ...]:
        errors = footprints @ x - measured
        return errors, np.sqrt(1 + errors**2), prior @ (x - 1)

    cache = PointCache(terms, lambda x, shared: shared[1] ** -3)

    def f(x: Array) -> float:
        _, losses, pull = cache.shared(x)
        return float(losses.sum() + 0.5 * ((x - 1) @ pull))

    def grad(x: Array) -> Array:
        errors, losses, pull = cache.shared(x)
        return transposed @ (errors / losses) + pull

    def hvp(x: Array, v: Array) -> Array:
        return transposed @ (cache.curvature(x) * (footprints @ v)) + prior @ v

    return Problem(f, grad, hvp, np.ones(size), forget=cache.forget, bounds=(0.0, np.inf))
