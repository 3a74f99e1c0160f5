"""The deformation that carries one image onto another."""

import numpy as np
import scipy.sparse as sparse
from scipy import ndimage

from .base import Array, PointCache, Problem
from .datasets import thumbnail
from .grids import laplacian, side_for

# Row k holds the coefficients of 1, t, t² and t³ in the weight of a cubic B-spline's kth knot.
_WEIGHTS = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6


class _Samples:
    """A periodic cubic spline at some points. Unlike a bilinear one, it has a Hessian."""

    def __init__(self, knots: Array, points: Array) -> None:
        cell = np.floor(points)
        rows, columns = (cell.astype(int)[:, None] + np.arange(-1, 3)[:, None]) % len(knots)
        self._patches = knots.take(rows[:, None] * len(knots) + columns)
        t = points - cell
        self._powers = np.stack([np.ones_like(t), t, t * t, t * t * t], axis=1)

    def _weights(self, axis: int, order: int) -> Array:
        return (
            np.polynomial.polynomial.polyder(_WEIGHTS, order, axis=1)
            @ (self._powers[axis, : 4 - order])
        )

    def derivative(self, down: int, across: int) -> Array:
        rows = np.einsum("ijp,jp->ip", self._patches, self._weights(1, across))
        return np.einsum("ip,ip->p", rows, self._weights(0, down))


def registration(n: int) -> Problem:
    """½ Σ (T(p + u(p)) − R(p))² + 0.025‖∇u‖² over the pixels p, from u = 0.

    T is a photograph, and R is T after a smooth warp of up to three pixels, with noise.
    """
    weight = 0.05
    side = side_for(n // 2, 2)
    knots = thumbnail(side, "coins")
    pixels = np.indices((side, side)).reshape(2, -1)
    down, across = np.pi * (pixels + 1) / (side + 1)
    warp = 3 * np.array([np.sin(down) * np.sin(2 * across), np.sin(3 * down) * np.sin(across)])
    reference = ndimage.map_coordinates(knots, pixels + warp, mode="grid-wrap", prefilter=False)
    reference += 0.01 * np.random.default_rng(0).standard_normal(side**2)
    elasticity = sparse.block_diag([weight * laplacian(side, side)] * 2, format="csr")

    def terms(x: Array) -> tuple[_Samples, Array, Array]:
        image = _Samples(knots, pixels + x.reshape(2, -1))
        return image, image.derivative(0, 0) - reference, elasticity @ x

    def blocks(x: Array, shared: tuple[_Samples, Array, Array]) -> tuple[Array, ...]:
        image, misfit, _ = shared
        down, across = image.derivative(1, 0), image.derivative(0, 1)
        return (
            down * down + misfit * image.derivative(2, 0),
            down * across + misfit * image.derivative(1, 1),
            across * across + misfit * image.derivative(0, 2),
        )

    cache = PointCache(terms, blocks)

    def f(x: Array) -> float:
        _, misfit, stress = cache.shared(x)
        return float(0.5 * (misfit @ misfit + x @ stress))

    def grad(x: Array) -> Array:
        image, misfit, stress = cache.shared(x)
        return stress + (misfit * [image.derivative(1, 0), image.derivative(0, 1)]).ravel()

    def hvp(x: Array, v: Array) -> Array:
        dd, da, aa = cache.curvature(x)
        down, across = v.reshape(2, -1)
        return elasticity @ v + np.concatenate([dd * down + da * across, da * down + aa * across])

    return Problem(f, grad, hvp, np.zeros(2 * side**2), forget=cache.forget)
