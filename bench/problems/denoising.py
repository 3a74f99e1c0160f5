"""Denoising of photographs, under convex and non-convex priors."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import fft, ndimage

from .base import Array, PointCache, Problem, namespace, place
from .datasets import photograph, thumbnail
from .grids import add_transposed_differences, differences, side_for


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


def log_denoising(n: int) -> Problem:
    """½‖x − y‖² + 0.005 Σ log(1 + d²), with d the differences of x over 0.05, from the noisy y."""
    weight, edge = 0.005, 0.05
    side = side_for(n, 2)
    noisy = thumbnail(side, "camera") + 0.1 * np.random.default_rng(0).standard_normal((side, side))

    def slopes(x: Array) -> list[tuple[Array, Array]]:
        return [(d, 1 + d * d) for d in differences(x.reshape(side, side) / edge)]

    def stiffnesses(x: Array, shared: list[tuple[Array, Array]]) -> list[Array]:
        return [2 * weight / edge**2 * (2 - q) / (q * q) for _, q in shared]

    cache = PointCache(slopes, stiffnesses)

    def f(x: Array) -> float:
        misfit = x - noisy.ravel()
        prior = sum(np.log(q).sum() for _, q in cache.shared(x))
        return float(0.5 * (misfit @ misfit) + weight * prior)

    def grad(x: Array) -> Array:
        forces = (2 * weight / edge * d / q for d, q in cache.shared(x))
        return add_transposed_differences(x.reshape(side, side) - noisy, *forces)

    def hvp(x: Array, v: Array) -> Array:
        image = v.reshape(side, side)
        forces = map(np.multiply, cache.curvature(x), differences(image))
        return add_transposed_differences(image.copy(), *forces)

    return Problem(f, grad, hvp, noisy.ravel().copy(), forget=cache.forget)


def fields_of_experts(n: int) -> Problem:
    """½‖x − y‖² + 0.002 Σₖ Σ log(1 + (Jₖ ∗ x / 0.03)²), from the noisy y.

    Cosines stand in for learned filters: the Jₖ are the eight 3 × 3 ones whose mean is zero.
    """
    weight, edge = 0.002, 0.03
    side = side_for(n, 2)
    noisy = thumbnail(side, "astronaut").ravel()
    noisy += 0.1 * np.random.default_rng(0).standard_normal(side**2)
    cosines = fft.dct(np.eye(3), norm="ortho", axis=0)
    filters = np.kron(cosines, cosines)[1:].reshape(8, 3, 3) / edge

    def analyse(x: Array) -> Array:
        return np.array([ndimage.correlate(x.reshape(side, side), k, mode="wrap") for k in filters])

    def synthesise(maps: Array) -> Array:
        pairs = zip(maps, filters, strict=True)
        return sum(ndimage.convolve(image, k, mode="wrap") for image, k in pairs).ravel()

    def responses(x: Array) -> tuple[Array, Array]:
        response = analyse(x)
        return response, 1 + response * response

    cache = PointCache(responses, lambda x, shared: (2 - shared[1]) / shared[1] ** 2)

    def f(x: Array) -> float:
        misfit = x - noisy
        return float(0.5 * (misfit @ misfit) + weight * np.log(cache.shared(x)[1]).sum())

    def grad(x: Array) -> Array:
        response, q = cache.shared(x)
        return x - noisy + 2 * weight * synthesise(response / q)

    def hvp(x: Array, v: Array) -> Array:
        return v + 2 * weight * synthesise(cache.curvature(x) * analyse(v))

    return Problem(f, grad, hvp, noisy.copy(), forget=cache.forget)
