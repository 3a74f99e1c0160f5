"""An image from the intensities of its diffraction patterns."""

import numpy as np
from scipy import fft

from .base import Array, PointCache, Problem
from .datasets import thumbnail
from .grids import side_for


def phase_retrieval(n: int) -> Problem:
    """¼ Σₖ ‖|F(mₖx)|² − yₖ‖² for a real image x and three masks mₖ of random phase, from noise."""
    side = side_for(n, 2)
    rng = np.random.default_rng(0)
    masks = np.exp(2j * np.pi * rng.uniform(size=(3, side, side)))
    conjugates = masks.conj()

    def diffract(x: Array) -> Array:
        return fft.fft2(masks * x.reshape(side, side), norm="ortho", overwrite_x=True)

    def focus(waves: Array) -> Array:
        images = conjugates * fft.ifft2(waves, norm="ortho", overwrite_x=True)
        return images.real.sum(axis=0).ravel()

    observed = np.abs(diffract(thumbnail(side, "cell"))) ** 2
    observed *= 1 + 0.05 * rng.standard_normal(observed.shape)

    def patterns(x: Array) -> tuple[Array, Array]:
        waves = diffract(x)
        return waves, waves.real**2 + waves.imag**2 - observed

    cache = PointCache(patterns, lambda x, shared: (2 * shared[1] + observed, shared[0] ** 2))

    def f(x: Array) -> float:
        misfit = cache.shared(x)[1]
        return float(0.25 * np.vdot(misfit, misfit))

    def grad(x: Array) -> Array:
        waves, misfit = cache.shared(x)
        return focus(misfit * waves)

    def hvp(x: Array, v: Array) -> Array:
        direct, crossed = cache.curvature(x)
        move = diffract(v)
        return focus(direct * move + crossed * move.conj())

    return Problem(f, grad, hvp, rng.uniform(size=side**2), forget=cache.forget)
