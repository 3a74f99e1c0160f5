"""Inverse problems: a field is recovered from blurred, projected or distant measurements."""

import numpy as np
import scipy.sparse as sparse
from scipy import fft, ndimage
from scipy.spatial.distance import cdist

from .base import Array, PointCache, Problem
from .datasets import photograph, thumbnail
from .grids import add_transposed_differences, differences, laplacian, side_for


def deblurring(n: int) -> Problem:
    """½‖Kx − y‖² + 0.002 Σ √(x² + 0.04) from y, where K is a periodic Gaussian blur of σ = 2."""
    weight, smoothing, width = 0.002, 0.04, 2.0
    side = side_for(n, 2)
    frequencies = np.add.outer(fft.fftfreq(side) ** 2, fft.rfftfreq(side) ** 2)
    blur = np.exp(-2 * (np.pi * width) ** 2 * frequencies)
    blur_twice = blur * blur

    def convolve(x: Array, spectrum: Array) -> Array:
        return fft.irfft2(spectrum * fft.rfft2(x.reshape(side, side)), (side, side)).ravel()

    observed = convolve(photograph(side, "hubble_deep_field"), blur)
    observed += 0.01 * np.random.default_rng(0).standard_normal(side**2)
    # Expanding the square lets one pair of FFTs serve both f and its gradient.
    pull, constant = convolve(observed, blur), 0.5 * (observed @ observed)
    cache = PointCache(
        shared=lambda x: (convolve(x, blur_twice) - pull, np.sqrt(x * x + smoothing)),
        curvature=lambda x, shared: weight * smoothing / (shared[1] * shared[1] * shared[1]),
    )

    def f(x: Array) -> float:
        misfit_gradient, size = cache.shared(x)
        return float(0.5 * (x * (misfit_gradient - pull)).sum() + constant + weight * size.sum())

    def grad(x: Array) -> Array:
        misfit_gradient, size = cache.shared(x)
        return misfit_gradient + weight * x / size

    def hvp(x: Array, v: Array) -> Array:
        return convolve(v, blur_twice) + cache.curvature(x) * v

    return Problem(f, grad, hvp, observed, forget=cache.forget)


def _projector(side: int, views: int) -> sparse.csr_matrix:
    """Parallel beams. In each view a pixel is shared between the two nearest detectors."""
    ticks, detectors = np.arange(side) - (side - 1) / 2, int(2**0.5 * side) + 3
    pixels, blocks = np.tile(np.arange(side**2), 2), []
    for angle in np.linspace(0, np.pi, views, endpoint=False):
        spot = np.add.outer(np.cos(angle) * ticks, np.sin(angle) * ticks).ravel()
        nearest, share = np.divmod(spot + (detectors - 1) / 2, 1)
        where = np.concatenate([nearest, nearest + 1]).astype(int), pixels
        shares = np.concatenate([1 - share, share])
        blocks.append(sparse.csr_matrix((shares, where), (detectors, side**2)))
    return sparse.vstack(blocks, format="csr")


def tomography(n: int) -> Problem:
    """½‖Ax − y‖² + 2 Σ √(d² + 0.01²) from 0, with d the differences of x.

    A takes 60 parallel views, and y holds those of the Shepp–Logan phantom with 1% of noise.
    """
    weight, smoothing = 2.0, 0.01
    side = side_for(n, 2)
    project = _projector(side, 60)
    back_project = project.T.tocsr()
    observed = project @ thumbnail(side, "shepp_logan_phantom").ravel()
    observed += 0.01 * observed.mean() * np.random.default_rng(0).standard_normal(observed.size)

    def terms(x: Array) -> tuple[Array, ...]:
        slopes = np.array(differences(x.reshape(side, side)))
        return project @ x - observed, slopes, np.sqrt(slopes * slopes + smoothing**2)

    cache = PointCache(terms, lambda x, shared: weight * smoothing**2 / shared[2] ** 3)

    def pull_back(views: Array, forces: Array) -> Array:
        return add_transposed_differences((back_project @ views).reshape(side, side), *forces)

    def f(x: Array) -> float:
        misfit, _, lengths = cache.shared(x)
        return float(0.5 * (misfit @ misfit) + weight * lengths.sum())

    def grad(x: Array) -> Array:
        misfit, slopes, lengths = cache.shared(x)
        return pull_back(misfit, weight * slopes / lengths)

    def hvp(x: Array, v: Array) -> Array:
        return pull_back(project @ v, cache.curvature(x) * differences(v.reshape(side, side)))

    return Problem(f, grad, hvp, np.zeros(side**2), forget=cache.forget)


def gravity(n: int) -> Problem:
    """½‖G exp(x) − y‖² + 0.05 x·Lx from 0, for the log density x of a cube of rock.

    The dense G gives the vertical pull of every cell at stations scattered over the top face.
    """
    weight = 0.1
    side = side_for(n, 3)
    rng = np.random.default_rng(0)
    cells = np.indices((side, side, side)).reshape(3, -1).T + 0.5
    stations = rng.uniform(0, side, (side**2, 3)) * [1, 1, 0] - [0, 0, 1]
    kernel = (cells[:, 2] + 1) / cdist(stations, cells) ** 3
    truth = ndimage.gaussian_filter(rng.standard_normal((side, side, side)), side / 10).ravel()
    observed = kernel @ np.exp(0.5 * truth / truth.std()) + 0.1 * rng.standard_normal(side**2)
    prior = weight * laplacian(side, side, side)

    def terms(x: Array) -> tuple[Array, ...]:
        density = np.exp(x)
        misfit = kernel @ density - observed
        return density, density * (misfit @ kernel), misfit, prior @ x

    cache = PointCache(terms, lambda x, shared: shared[:2])

    def f(x: Array) -> float:
        *_, misfit, roughness = cache.shared(x)
        return float(0.5 * (misfit @ misfit + x @ roughness))

    def grad(x: Array) -> Array:
        _, pull, _, roughness = cache.shared(x)
        return pull + roughness

    def hvp(x: Array, v: Array) -> Array:
        density, pull = cache.curvature(x)
        return density * (kernel @ (density * v) @ kernel) + pull * v + prior @ v

    return Problem(f, grad, hvp, np.zeros(side**3), forget=cache.forget)
