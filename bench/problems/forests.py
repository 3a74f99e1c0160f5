"""The density of a species of tree, from a map of its stems."""

import numpy as np
from scipy import fft

from .base import Array, PointCache, Problem
from .grids import side_for


def tree_density(n: int) -> Problem:
    """Σ exp(η) − yη + ½‖z‖² + 0.05‖β‖² with η = Aβ + Sz, from 0: a log-Gaussian Cox process.

    x holds white noise z, which S turns into a Matérn field, then the effects β of a constant and
    of three maps of soil. The plot lies within a larger periodic grid, and y counts its stems.
    """
    side = fft.next_fast_len(side_for(n, 2), real=True)
    size, width = side**2, round(0.85 * side)
    rng = np.random.default_rng(0)
    frequencies = fft.fftfreq(side)[:, None] ** 2 + fft.rfftfreq(side) ** 2
    spectrum = 1 / (1 + (2 * np.pi * 5) ** 2 * frequencies)
    spectrum /= np.linalg.norm(fft.irfft2(spectrum, (side, side)))

    def correlate(noise: Array) -> Array:
        return fft.irfft2(spectrum * fft.rfft2(noise, (side, side)), (side, side))

    def field(z: Array) -> Array:
        return correlate(z.reshape(side, side))[:width, :width].ravel()

    soil = np.array([np.ones(width**2), *map(field, rng.standard_normal((3, size)))])

    def predict(x: Array) -> Array:
        return field(x[:size]) + x[size:] @ soil

    def pull_back(cells: Array) -> Array:
        return np.concatenate([correlate(cells.reshape(width, width)).ravel(), soil @ cells])

    stems = rng.poisson(np.exp(predict(np.r_[rng.standard_normal(size), -1.5, 0.5, -0.3, 0.1])))
    precision = np.repeat([1, 0.1], [size, 4])

    def densities(x: Array) -> tuple[Array, Array]:
        logs = predict(x)
        return logs, np.exp(logs)

    cache = PointCache(densities)

    def f(x: Array) -> float:
        logs, density = cache.shared(x)
        return float((density - stems * logs).sum() + 0.5 * (x @ (precision * x)))

    def grad(x: Array) -> Array:
        return pull_back(cache.shared(x)[1] - stems) + precision * x

    def hvp(x: Array, v: Array) -> Array:
        return pull_back(cache.curvature(x)[1] * predict(v)) + precision * v

    return Problem(f, grad, hvp, np.zeros(size + 4), forget=cache.forget)
