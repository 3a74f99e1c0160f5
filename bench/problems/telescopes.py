"""An image of the sky, from an array of radio dishes."""

import numpy as np
from scipy import fft

from .base import Array, PointCache, Problem
from .grids import incidence, side_for


def radio_interferometry(n: int) -> Problem:
    """½ Σ w|Fx − y|² + 0.005 Σ x + 0.01‖∇x‖² for a brightness x ≥ 0, from an empty sky.

    The gridded visibilities y lie on the arcs that the baselines of 27 dishes sweep in eight hours,
    and w is Briggs's robust weight. The sky holds a galaxy with two lobes, and fainter sources.
    """
    side = fft.next_fast_len(side_for(n, 2), real=True)
    shape = side, side
    rng = np.random.default_rng(0)
    arms = np.exp(2j * np.pi * np.arange(3) / 3 + 0.1j)
    dishes = np.outer(arms, (np.arange(1, 10) / 9) ** 1.7).ravel()
    baselines = (dishes[:, None] - dishes)[~np.eye(27, dtype=bool)]
    arcs = 0.2 * side * np.outer(baselines, np.exp(1j * np.linspace(-1, 1, 2 * side) * np.pi / 3))
    u, v = np.rint([arcs.real, 0.8 * arcs.imag]).astype(int) % side
    samples = np.bincount((u * side + v).ravel(), minlength=side**2).reshape(shape)
    weights = samples / (1 + samples / 20) / 20
    down, across = np.indices(shape) / side - 0.5
    sky = np.zeros(shape)
    for place in rng.choice([-0.2, 0.2], 30) + rng.normal(0, 0.04, 30):
        distances = (down - place) ** 2 + (across - 0.6 * place - rng.normal(0, 0.03)) ** 2
        sky += rng.exponential(0.5) * np.exp(-distances / rng.uniform(0.01, 0.05) ** 2)
    sources = rng.choice(side**2, side // 2, replace=False)
    sky.flat[sources] += 1 + rng.pareto(1.5, sources.size)
    noise = fft.fft2(rng.normal(0, 0.2, shape)) / np.sqrt(samples.clip(1))
    half = np.s_[:, : side // 2 + 1]
    weights, visibilities = weights[half], (fft.fft2(sky) + noise)[half] / side
    # A column of the half plane stands for its mirror image too, unless it is its own.
    multiplicity = np.where(2 * np.arange(side // 2 + 1) % side == 0, 1, 2)
    faces = incidence(side, side)
    smoothing = 0.02 * (faces.T @ faces).tocsr()

    def observe(x: Array) -> Array:
        return fft.rfft2(x.reshape(shape), norm="ortho")

    def dirty_image(errors: Array) -> Array:
        return fft.irfft2(weights * errors, shape, norm="ortho").ravel()

    cache = PointCache(lambda x: (observe(x) - visibilities, smoothing @ x))

    def f(x: Array) -> float:
        errors, roughness = cache.shared(x)
        misfit = (weights * (errors.real**2 + errors.imag**2)).sum(axis=0) @ multiplicity
        return float(0.5 * misfit + 0.005 * x.sum() + 0.5 * (x @ roughness))

    def grad(x: Array) -> Array:
        errors, roughness = cache.shared(x)
        return dirty_image(errors) + 0.005 + roughness

    def hvp(x: Array, v: Array) -> Array:
        return dirty_image(observe(v)) + smoothing @ v

    return Problem(f, grad, hvp, np.zeros(side**2), forget=cache.forget, bounds=(0.0, np.inf))
