"""Magnetic resonance imaging from several coils and a part of k-space."""

import numpy as np
import scipy.sparse as sparse
from scipy import fft

from .base import Array, PointCache, Problem
from .datasets import thumbnail
from .grids import side_for


def _haar_details(side: int, levels: int) -> sparse.csr_matrix:
    """The detail coefficients of an orthonormal Haar transform. 2^levels must divide the side."""
    coarse, details = sparse.identity(side**2), []
    for level in range(1, levels + 1):
        pairs = sparse.identity(side >> level)
        low, high = (sparse.kron(pairs, [[0.5**0.5, sign * 0.5**0.5]], "csr") for sign in (1, -1))
        bands = (low, high), (high, low), (high, high)
        details += [sparse.kron(*band, "csr") @ coarse for band in bands]
        coarse = sparse.kron(low, low, "csr") @ coarse
    return sparse.vstack(details, format="csr")


def parallel_mri(n: int) -> Problem:
    """½ Σₖ ‖MF(sₖz) − yₖ‖² + 0.005 Σ √(|Wz|² + 0.003²) for a complex image z, from zero filling.

    Eight coils have sensitivities sₖ, M keeps the middle and about a quarter of all the rows of
    k-space, and W takes Haar details.
    """
    weight, smoothing, coils = 0.005, 0.003, 8
    side = 8 * max(1, round(side_for(n // 2, 2) / 8))
    rng = np.random.default_rng(0)
    ticks = np.linspace(-1, 1, side)
    plane = np.add.outer(ticks, 1j * ticks)
    maps = 1 / (plane - 1.6 * np.exp(2j * np.pi * np.arange(coils) / coils)[:, None, None])
    maps /= np.linalg.norm(maps, axis=0)
    conjugate_maps = maps.conj()
    kept = rng.uniform(size=side) < 0.1 + np.exp(-((fft.fftfreq(side) / 0.09) ** 2))
    wavelets = _haar_details(side, 3)

    # The readout is fully sampled, so its transform is undone once and for all.
    def encode(z: Array) -> Array:
        return fft.fft(maps * z.reshape(side, side), axis=1, norm="ortho")[:, kept]

    def pull_back(lines: Array, details: Array) -> Array:
        spectra = np.zeros_like(maps)
        spectra[:, kept] = lines
        images = fft.ifft(spectra, axis=1, norm="ortho", overwrite_x=True)
        combined = np.einsum("kij,kij->ij", conjugate_maps, images).ravel()
        return (combined + wavelets.T @ details).view(float)

    def as_complex(x: Array) -> Array:
        return np.ascontiguousarray(x, float).view(complex)

    observed = encode(thumbnail(side, "shepp_logan_phantom") * np.exp(1j * np.abs(plane) ** 2))
    observed += 0.01 * as_complex(rng.standard_normal(2 * observed.size)).reshape(observed.shape)

    def terms(x: Array) -> tuple[Array, ...]:
        details = wavelets @ as_complex(x)
        sizes = np.sqrt(details.real**2 + details.imag**2 + smoothing**2)
        return encode(as_complex(x)) - observed, details / sizes, sizes

    cache = PointCache(terms, lambda x, shared: (shared[1], weight / shared[2]))

    def f(x: Array) -> float:
        misfit, _, sizes = cache.shared(x)
        return float(0.5 * np.vdot(misfit, misfit).real + weight * sizes.sum())

    def grad(x: Array) -> Array:
        misfit, signs, _ = cache.shared(x)
        return pull_back(misfit, weight * signs)

    def hvp(x: Array, v: Array) -> Array:
        signs, stiffness = cache.curvature(x)
        details = wavelets @ as_complex(v)
        details -= signs * (signs.conj() * details).real
        return pull_back(encode(as_complex(v)), stiffness * details)

    x0 = pull_back(observed, np.zeros(wavelets.shape[0]))
    return Problem(f, grad, hvp, x0, forget=cache.forget)
