"""Fluorescence lifetime microscopy: a decay is fitted to the photon counts of every pixel."""

import numpy as np
from scipy import special

from .base import Array, PointCache, Problem
from .datasets import thumbnail
from .grids import incidence, side_for


def fluorescence_lifetime(n: int) -> Problem:
    """Half the Poisson deviance of 20 Σₖ aₖ exp(−t/τₖ) + 0.5, and a penalty on ∇a and ∇τ.

    x holds images of two amplitudes a ≥ 0, then of a short lifetime in [0.2, 1] ns and a long one
    in [1.5, 5] ns. Photons fall into 24 bins, and part of the field is dark.
    """
    gain, dark_count = 20, 0.5
    side = side_for(n // 4, 2)
    pixels, times = side**2, 0.4 * np.arange(24)[:, None] + 0.2
    tissue = thumbnail(side, "immunohistochemistry").ravel()
    stain = (tissue - tissue.min()) / np.ptp(tissue)
    brightness = 4 * (0.8 - stain).clip(0)
    truth = np.array([2 * brightness, brightness, 0.4 + 0.3 * stain, 3.2 - 1.5 * stain])
    edges = incidence(side, side)
    laplacian, weights = (edges.T @ edges).tocsr(), np.array([1, 1, 50, 10])[:, None]

    def roughness(x: Array) -> Array:
        return (weights * np.array([laplacian @ image for image in x.reshape(4, -1)])).ravel()

    def decays(x: Array) -> tuple[Array, Array]:
        amplitudes, lifetimes = x.reshape(2, 2, pixels)
        shapes = gain * np.exp(-times / lifetimes[:, None])
        return shapes, np.einsum("kp,ktp->tp", amplitudes, shapes) + dark_count

    counts = np.random.default_rng(0).poisson(decays(truth)[1]).astype(float)
    saturated = special.xlogy(counts, counts) - counts

    def terms(x: Array) -> tuple[Array, ...]:
        return *decays(x), roughness(x)

    def moments(shapes: Array, rates: Array, count: int) -> Array:
        """Σₜ tʲ (1 − counts / rate) × shape, for each j below ``count``."""
        return (times.T ** np.arange(count)[:, None] @ (shapes * (1 - counts / rates))).swapaxes(
            0, 1
        )

    def blocks(x: Array, shared: tuple[Array, ...]) -> Array:
        shapes, rates, _ = shared
        amplitudes, lifetimes = x.reshape(2, 2, pixels)
        lever = amplitudes / lifetimes**2
        slopes = np.concatenate([shapes, lever[:, None] * times * shapes]) * (counts**0.5 / rates)
        hessians = np.einsum("itp,jtp->ijp", slopes, slopes)
        _, first, second = moments(shapes, rates, 3)
        hessians[[0, 1], [2, 3]] += first / lifetimes**2
        hessians[[2, 3], [0, 1]] += first / lifetimes**2
        hessians[[2, 3], [2, 3]] += lever * (second / lifetimes - 2 * first) / lifetimes
        return hessians

    cache = PointCache(terms, blocks)

    def f(x: Array) -> float:
        _, rates, rough = cache.shared(x)
        return float((rates - counts * np.log(rates) + saturated).sum() + 0.5 * (x @ rough))

    def grad(x: Array) -> Array:
        shapes, rates, rough = cache.shared(x)
        amplitudes, lifetimes = x.reshape(2, 2, pixels)
        total, first = moments(shapes, rates, 2)
        return np.ravel([total, amplitudes / lifetimes**2 * first]) + rough

    def hvp(x: Array, v: Array) -> Array:
        return np.einsum("ijp,jp->ip", cache.curvature(x), v.reshape(4, -1)).ravel() + roughness(v)

    x0 = np.repeat([1, 1, 0.5, 2.5], pixels)
    bounds = np.repeat([0, 0, 0.2, 1.5], pixels), np.repeat([np.inf, np.inf, 1, 5], pixels)
    return Problem(f, grad, hvp, x0, forget=cache.forget, bounds=bounds)
