"""The relief of cratered ground, from the light and shade in pictures of it."""

import numpy as np
from scipy.ndimage import gaussian_filter

from .base import Array, PointCache, Problem
from .grids import add_transposed_differences, differences, incidence, side_for


def shape_from_shading(n: int) -> Problem:
    """½ Σₖ ‖sₖ·N(x) − yₖ‖² + 0.005‖Δx‖² + 0.0001‖x − x₀‖², from a blurred map x₀ of heights.

    N is the unit normal of the ground, which is matt. The pictures yₖ are taken under two suns sₖ.
    """
    side = side_for(n, 2)
    rng = np.random.default_rng(0)
    ground = 40 * gaussian_filter(rng.standard_normal((side, side)), 10)
    down, across = np.ogrid[:side, :side]
    for row, column in rng.uniform(0, side, (2 + side**2 // 1500, 2)):
        radius = min(4 * (1 + rng.pareto(2)), side / 4)
        squares = ((down - row) ** 2 + (across - column) ** 2) / radius**2
        ground += 0.25 * radius * (squares - 1) * np.exp(-squares.clip(max=50))
    suns = np.array([[0.8, 0, 0.6], [-0.36, 0.48, 0.8]])
    faces = incidence(side, side)
    laplacian = faces.T @ faces
    bending = 0.01 * (laplacian @ laplacian).tocsr()
    coarse = gaussian_filter(ground, 8).ravel()

    def slopes(x: Array) -> Array:
        return np.reshape(differences(x.reshape(side, side)), (2, -1))

    def pull_back(forces: Array) -> Array:
        return add_transposed_differences(np.zeros((side, side)), *forces.reshape(2, side, side))

    def render(x: Array) -> tuple[Array, ...]:
        tilts = slopes(x)
        cosines = 1 / np.sqrt(1 + tilts[0] ** 2 + tilts[1] ** 2)
        return tilts, cosines, (suns[:, 2:] - suns[:, :2] @ tilts) * cosines

    pictures = render(ground)[2] + rng.normal(0, 0.01, (2, side**2))

    def terms(x: Array) -> tuple[Array, ...]:
        tilts, cosines, light = render(x)
        return tilts, cosines, light, light - pictures, bending @ x

    def second_derivatives(x: Array, shared: tuple[Array, ...]) -> Array:
        tilts, cosines, light, errors, _ = shared
        lean = tilts * cosines**2
        rates = -suns[:, :2, None] * cosines - light[:, None] * lean
        cross = (cosines * (suns[:, :2].T @ errors))[:, None] * lean
        blocks = np.einsum("kap,kbp->abp", rates, rates) + cross + cross.swapaxes(0, 1)
        turning = 3 * lean[:, None] * lean - np.eye(2)[:, :, None] * cosines**2
        return blocks + (errors * light).sum(axis=0) * turning

    cache = PointCache(terms, second_derivatives)

    def f(x: Array) -> float:
        *_, errors, bend = cache.shared(x)
        return float(0.5 * (np.vdot(errors, errors) + x @ bend) + 1e-4 * ((x - coarse) ** 2).sum())

    def grad(x: Array) -> Array:
        tilts, cosines, light, errors, bend = cache.shared(x)
        forces = suns[:, :2].T @ errors + (errors * light).sum(axis=0) * cosines * tilts
        return bend + 2e-4 * (x - coarse) - pull_back(cosines * forces)

    def hvp(x: Array, v: Array) -> Array:
        forces = np.einsum("abp,bp->ap", cache.curvature(x), slopes(v))
        return pull_back(forces) + bending @ v + 2e-4 * v

    return Problem(f, grad, hvp, coarse.copy(), forget=cache.forget)
