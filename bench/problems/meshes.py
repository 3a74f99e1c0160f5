"""Finite elements on an unstructured mesh."""

import numpy as np
import scipy.sparse as sparse
from scipy.spatial import Delaunay

from .base import Array, PointCache, Problem


def _disc(n: int) -> np.ndarray:
    """n scattered points that crowd towards the centre of the unit disc, then its rim."""
    rng = np.random.default_rng(0)
    golden_angle, turns = np.pi * (3 - 5**0.5), np.arange(n)
    spiral = np.sqrt(turns + 0.5) * np.exp(1j * golden_angle * turns)
    spiral += rng.uniform(-0.4, 0.4, 2 * n).view(complex)
    spiral /= n**0.5 + 1.5
    rim = np.exp(2j * np.pi * np.linspace(0, 1, round(2.5 * n**0.5), endpoint=False))
    return np.concatenate([spiral * np.abs(spiral) ** 0.5, rim])


def p_laplacian(n: int) -> Problem:
    """∫ ⅓(0.01 + ‖∇u‖²)^(3/2) − 4u over a disc, from 0, by linear elements on triangles."""
    points = _disc(n)
    triangles = Delaunay(np.column_stack([points.real, points.imag])).simplices
    corners = points[triangles]
    opposite = np.roll(corners, -2, axis=1) - np.roll(corners, -1, axis=1)
    area = 0.5 * (opposite[:, 0].conj() * opposite[:, 1]).imag
    hats = (0.5j * opposite / area[:, None]).ravel()
    where = np.arange(len(triangles)).repeat(3), triangles.ravel()
    # The rim's columns are dropped, which holds u at zero there.
    east, north = (sparse.csr_matrix((part, where))[:, :n] for part in (hats.real, hats.imag))
    slope = sparse.vstack([east, north], format="csr")
    divergence = slope.T.tocsr()
    load = 4 * np.bincount(triangles.ravel(), area.repeat(3) / 3)[:n]

    def slopes(x: Array) -> tuple[Array, Array]:
        rise = (slope @ x).reshape(2, -1)
        return rise, np.sqrt(0.01 + rise[0] ** 2 + rise[1] ** 2)

    def stiffness(x: Array, shared: tuple[Array, Array]) -> tuple[Array, Array]:
        rise, length = shared
        return area * length, rise * np.sqrt(area / length)

    cache = PointCache(slopes, stiffness)

    def f(x: Array) -> float:
        length = cache.shared(x)[1]
        return float((area * length) @ (length * length) / 3 - load @ x)

    def grad(x: Array) -> Array:
        rise, length = cache.shared(x)
        return divergence @ (area * length * rise).ravel() - load

    def hvp(x: Array, v: Array) -> Array:
        isotropic, uphill = cache.curvature(x)
        rise = (slope @ v).reshape(2, -1)
        along = uphill[0] * rise[0] + uphill[1] * rise[1]
        return divergence @ (isotropic * rise + along * uphill).ravel()

    return Problem(f, grad, hvp, np.zeros(n), 1e-5, cache.forget)
