"""The magnetisation of a thin film."""

import numpy as np
from scipy import fft, special

from .base import Array, PointCache, Problem
from .grids import add_transposed_differences, differences, side_for


def micromagnetics(n: int) -> Problem:
    """Σ ½‖∇m‖² + ½ m·Nm − h·m over a 2:1 soft magnetic film, as it relaxes from saturation.

    The unit vector m is given by an azimuth and a tilt, and cells are an exchange length wide. The
    stray field Nm couples every pair of cells, and comes from padded FFTs.
    """
    thickness, applied = 2.0, np.array([0.004, 0.002, 0])[:, None, None]
    side = side_for(n // 4, 2)
    shape = side, 2 * side
    padded = [fft.next_fast_len(2 * length, real=True) for length in shape]
    waves = 2 * np.pi * np.array(np.meshgrid(fft.rfftfreq(padded[1]), fft.fftfreq(padded[0])))
    sizes = np.hypot(*waves)
    normal = special.exprel(-thickness * sizes)
    in_plane = waves * np.sqrt(1 - normal) / np.where(sizes > 0, sizes, 1)
    # The highest frequency has no sign, so an odd kernel must vanish there to stay symmetric.
    in_plane[np.abs(waves) > np.pi - 1e-9] = 0

    def stiffness(m: Array) -> Array:
        spectra = fft.rfft2(m, padded)
        spectra[:2] = in_plane * (in_plane * spectra[:2]).sum(axis=0)
        spectra[2] *= normal
        field = fft.irfft2(spectra, padded)[:, : shape[0], : shape[1]].copy()
        for total, component in zip(field, m, strict=True):
            add_transposed_differences(total, *differences(component))
        return field

    def dot(a: Array, b: Array) -> Array:
        return np.einsum("cij,cij->ij", a, b)

    def terms(x: Array) -> tuple[Array, ...]:
        angles = x.reshape(2, *shape)
        (cos, level), (sin, rise) = np.cos(angles), np.sin(angles)
        m = np.array([level * cos, level * sin, rise])
        by_azimuth = np.array([-m[1], m[0], np.zeros(shape)])
        by_tilt = np.array([-rise * cos, -rise * sin, level])
        return m, stiffness(m) - applied, by_azimuth, by_tilt

    def bending(x: Array, shared: tuple[Array, ...]) -> tuple[Array, ...]:
        m, pull, by_azimuth, by_tilt = shared
        mixed = pull[1] * by_tilt[0] - pull[0] * by_tilt[1]
        return by_azimuth, by_tilt, -dot(pull[:2], m[:2]), mixed, -dot(pull, m)

    cache = PointCache(terms, bending)

    def f(x: Array) -> float:
        m, pull, *_ = cache.shared(x)
        return float(0.5 * np.vdot(m, pull - applied))

    def grad(x: Array) -> Array:
        _, pull, by_azimuth, by_tilt = cache.shared(x)
        return np.ravel([dot(pull, by_azimuth), dot(pull, by_tilt)])

    def hvp(x: Array, v: Array) -> Array:
        by_azimuth, by_tilt, aa, at, tt = cache.curvature(x)
        azimuth, tilt = v.reshape(2, *shape)
        pull = stiffness(by_azimuth * azimuth + by_tilt * tilt)
        first = dot(pull, by_azimuth) + aa * azimuth + at * tilt
        return np.ravel([first, dot(pull, by_tilt) + at * azimuth + tt * tilt])

    return Problem(f, grad, hvp, np.repeat([0.5, 0.05], 2 * side**2), forget=cache.forget)
