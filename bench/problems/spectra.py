"""The materials in each pixel of a hyperspectral image."""

import numpy as np
from scipy import ndimage

from .base import Array, PointCache, Problem
from .grids import incidence, side_for


def spectral_unmixing(n: int) -> Problem:
    """½‖XE − Y‖² + ½‖X1 − 1‖² + 0.005 Σ √(d² + 0.02²) with 0 ≤ X ≤ 1, from even shares.

    E holds the spectra of eight materials in 100 bands, and d the differences between neighbouring
    pixels' shares X. Most pixels hold two or three materials. A constant is left out.
    """
    materials, bands, weight, smoothing = 8, 100, 0.005, 0.02
    side = side_for(n // materials, 2)
    rng = np.random.default_rng(0)
    features = ndimage.gaussian_filter1d(rng.standard_normal((materials, bands)), 6)
    spectra = rng.uniform(0.2, 0.6, (materials, 1)) * np.exp(features)
    cover = ndimage.gaussian_filter(rng.standard_normal((side, side, materials)), (4, 4, 0))
    cover = (cover - cover.max(axis=2, keepdims=True)) / cover.std()
    shares = (1 + cover).clip(0).reshape(-1, materials)
    observed = shares / shares.sum(axis=1, keepdims=True) @ spectra
    observed += 0.02 * rng.standard_normal(observed.shape)
    # Expanding the squares about the unconstrained fit takes the bands out of every evaluation.
    gram = spectra @ spectra.T + 1
    fit = np.linalg.solve(gram, spectra @ observed.T + 1).T.copy()
    edges = incidence(side, side)
    gather = edges.T.tocsr()

    def terms(x: Array) -> tuple[Array, ...]:
        shares = x.reshape(-1, materials)
        error, jumps = shares - fit, edges @ shares
        return error, error @ gram, jumps, np.sqrt(jumps * jumps + smoothing**2)

    cache = PointCache(terms, lambda x, shared: weight * smoothing**2 / shared[3] ** 3)

    def f(x: Array) -> float:
        error, pull, _, lengths = cache.shared(x)
        return float(0.5 * np.vdot(error, pull) + weight * lengths.sum())

    def grad(x: Array) -> Array:
        _, pull, jumps, lengths = cache.shared(x)
        return (pull + weight * (gather @ (jumps / lengths))).ravel()

    def hvp(x: Array, v: Array) -> Array:
        move = v.reshape(-1, materials)
        return (move @ gram + gather @ (cache.curvature(x) * (edges @ move))).ravel()

    x0 = np.full(fit.size, 1 / materials)
    return Problem(f, grad, hvp, x0, forget=cache.forget, bounds=(0.0, 1.0))
