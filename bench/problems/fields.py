"""Problems whose unknown is a field on a grid."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sparse

from .base import Array, PointCache, Problem, namespace, place
from .grids import add_transposed_differences, differences, laplacian, side_for


def photograph(side: int) -> np.ndarray:
    """A grey square from the middle of scikit-image's retina, mirrored outwards if need be."""
    from skimage import color, data

    grey = color.rgb2gray(data.retina())
    grey = np.pad(grey, max(0, (side - len(grey) + 1) // 2), mode="reflect")
    corner = (len(grey) - side) // 2
    return grey[corner : corner + side, corner : corner + side].copy()


def denoising(n: int, device: str = "cpu", dtype: Any = np.float64) -> Problem:
    """½‖x − y‖² + 0.1 Σ √(‖∇x‖² + 0.01²), from the noisy photograph y."""
    weight, smoothing = 0.1, 0.01
    side = side_for(n, 2)
    noise = 0.1 * np.random.default_rng(0).standard_normal((side, side))
    noisy = place(photograph(side) + noise, device, dtype)
    xp = namespace(noisy)

    def slopes(x: Array) -> tuple[Array, ...]:
        down, across = differences(x.reshape(side, side))
        return down, across, xp.sqrt(down * down + across * across + smoothing**2)

    def diffusion_tensor(x: Array, shared: tuple[Array, ...]) -> tuple[Array, ...]:
        down, across, length = shared
        down, across, factor = down / length, across / length, weight / length
        return factor * (1 - down * down), -factor * down * across, factor * (1 - across * across)

    cache = PointCache(slopes, diffusion_tensor)

    def f(x: Array) -> float:
        misfit = x - noisy.ravel()
        return float(0.5 * (misfit @ misfit) + weight * cache.shared(x)[2].sum())

    def grad(x: Array) -> Array:
        down, across, length = cache.shared(x)
        factor = weight / length
        misfit = x.reshape(side, side) - noisy
        return add_transposed_differences(misfit, factor * down, factor * across)

    def hvp(x: Array, v: Array) -> Array:
        dd, da, aa = cache.curvature(x)
        image = v.reshape(side, side)
        down, across = differences(image)
        return add_transposed_differences(
            image.copy(), dd * down + da * across, da * down + aa * across
        )

    return Problem(f, grad, hvp, noisy.ravel().copy(), forget=cache.forget)


def bounded_denoising(n: int, device: str = "cpu", dtype: Any = np.float64) -> Problem:
    """Denoising with every pixel held to the middle third of the clean photograph's greys."""
    lower, upper = np.quantile(photograph(side_for(n, 2)), [1 / 3, 2 / 3]).tolist()
    problem = denoising(n, device, dtype)
    return replace(problem, x0=problem.x0.clip(lower, upper), bounds=(lower, upper))


def double_well(n: int, device: str = "cpu", dtype: Any = np.float64) -> Problem:
    """x·Lx + ¼Σ(x² − 1)² − h·x on a cube, with the 7-point Laplacian L."""
    side = side_for(n, 3)
    rng = np.random.default_rng(0)
    field = place(0.3 + 0.5 * rng.standard_normal(side**3), device, dtype)
    x0 = place(0.01 * rng.standard_normal(side**3), device, dtype)
    coupling = place(2 * laplacian(side, side, side), device, dtype)
    cache = PointCache(
        shared=lambda x: (coupling @ x, x * x - 1), curvature=lambda x, shared: 3 * shared[1] + 2
    )

    def f(x: Array) -> float:
        pull, well = cache.shared(x)
        return float(0.5 * (x @ pull) + 0.25 * (well @ well) - field @ x)

    def grad(x: Array) -> Array:
        pull, well = cache.shared(x)
        return pull + x * well - field

    def hvp(x: Array, v: Array) -> Array:
        return coupling @ v + cache.curvature(x) * v

    return Problem(f, grad, hvp, x0, forget=cache.forget)


def stiff_chain(n: int, device: str = "cpu", dtype: Any = np.float64) -> Problem:
    """Σ √(1 + (xᵢ₊₁ − xᵢ)²) + 0.0005‖x − t‖², from 0, with t scattered by 50 about a slow wave.

    It is convex, its links are 4000 times as stiff as its tethers, and each variable has about
    50 link lengths to travel. CG that stops at its first boundary crossing crawls here.
    """
    tether = 1e-3
    scatter = np.random.default_rng(0).standard_normal(n)
    target = place(50 * (1 + np.sin(np.arange(n) / 50) + scatter), device, dtype)
    xp = namespace(target)

    def links(x: Array) -> tuple[Array, Array]:
        rise = x[1:] - x[:-1]
        return rise, xp.sqrt(1 + rise * rise)

    def add_link_forces(total: Array, force: Array) -> Array:
        total[1:] += force
        total[:-1] -= force
        return total

    cache = PointCache(links, lambda x, shared: 1 / (shared[1] * shared[1] * shared[1]))

    def f(x: Array) -> float:
        gap = x - target
        return float(cache.shared(x)[1].sum() + 0.5 * tether * (gap @ gap))

    def grad(x: Array) -> Array:
        rise, length = cache.shared(x)
        return add_link_forces(tether * (x - target), rise / length)

    def hvp(x: Array, v: Array) -> Array:
        return add_link_forces(tether * v, cache.curvature(x) * (v[1:] - v[:-1]))

    return Problem(f, grad, hvp, xp.zeros_like(target), forget=cache.forget)


def rough_diffusion(n: int, device: str = "cpu", dtype: Any = np.float64) -> Problem:
    """Σ ½k(∇x)² + 0.01 Σ (½x² + ¼x⁴) − b·x: ill-conditioned, with k from 0.1 to 100 at random."""
    reaction = 0.01
    side = side_for(n, 2)
    rng = np.random.default_rng(0)
    step, identity = sparse.diags([-1.0, 1.0], [0, 1], (side - 1, side)), sparse.identity(side)
    slope = sparse.vstack([sparse.kron(step, identity), sparse.kron(identity, step)], format="csr")
    conductivity = sparse.diags(10 ** rng.uniform(-1, 2, slope.shape[0]))
    linear_part = slope.T @ conductivity @ slope + reaction * sparse.identity(side**2)
    diffusion = place(linear_part.tocsr().sorted_indices(), device, dtype)
    source = place(rng.standard_normal(side**2), device, dtype)
    cache = PointCache(
        shared=lambda x: (diffusion @ x, x * x),
        curvature=lambda x, shared: 3 * reaction * shared[1],
    )

    def f(x: Array) -> float:
        flow, squares = cache.shared(x)
        return float(0.5 * (x @ flow) + 0.25 * reaction * (squares @ squares) - source @ x)

    def grad(x: Array) -> Array:
        flow, squares = cache.shared(x)
        return flow + reaction * squares * x - source

    def hvp(x: Array, v: Array) -> Array:
        return diffusion @ v + cache.curvature(x) * v

    return Problem(f, grad, hvp, namespace(source).zeros_like(source), forget=cache.forget)
