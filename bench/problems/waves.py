"""Seismic waveform inversion, in which every value solves the Helmholtz equation."""

from functools import cached_property

import numpy as np
import scipy.sparse as sparse
from scipy import ndimage
from scipy.sparse.linalg import splu

from .base import Array, PointCache, Problem
from .grids import laplacian, side_for


def waveform_inversion(n: int) -> Problem:
    """½ Σ ‖Ru − y‖² + 0.05‖∇(x − 1)‖² for a squared slowness 0.75 ≤ x ≤ 1.25, from 1.

    (−Δ − ω²x)u = s at two frequencies, for six sources in one borehole. R samples another borehole
    and the surface. A sponge absorbs waves at the edges. Derivatives come from adjoints.
    """
    weight, shots, lower, upper = 0.1, 6, 0.75, 1.25
    side = max(8, side_for(n, 2))
    rim = side // 7
    rng = np.random.default_rng(0)
    stiffness = laplacian(side, side)
    ramp = (np.abs(np.arange(side) - (side - 1) / 2) - side / 2 + rim + 0.5).clip(0) / rim
    sponge = 1 + 1j * np.add.outer(ramp**2, ramp**2).ravel()
    masses = [(2 * np.pi / wavelength) ** 2 * sponge for wavelength in (20, 11)]
    cells = np.arange(side**2).reshape(side, side)[rim:-rim, rim:-rim]
    receivers = np.concatenate([cells[0, :-1], cells[:, -1]])
    sources = np.zeros((side**2, shots), complex)
    sources[cells[np.linspace(1, len(cells) - 1, shots).astype(int), 0], np.arange(shots)] = 10

    class Waves:
        def __init__(self, x: Array, mass: Array, observed: Array) -> None:
            helmholtz = (stiffness - sparse.diags(mass * x)).tocsc()
            self.solve = splu(helmholtz, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01).solve
            self.mass, self.fields = mass, self.solve(sources)
            self.misfit = self.fields[receivers] - observed

        # The operator is symmetric, so its factors serve the adjoint too.
        @cached_property
        def adjoints(self) -> Array:
            echoes = np.zeros_like(sources)
            echoes[receivers] = self.misfit.conj()
            return self.solve(echoes)

        def gradient(self) -> Array:
            return (self.mass * (self.adjoints * self.fields).sum(axis=1)).real

        def product(self, v: Array) -> Array:
            contrast = (self.mass * v)[:, None]
            scattered = self.solve(contrast * self.fields)
            echoes = contrast * self.adjoints
            echoes[receivers] += scattered[receivers].conj()
            change = self.solve(echoes) * self.fields + self.adjoints * scattered
            return (self.mass * change.sum(axis=1)).real

    layers = ndimage.gaussian_filter(rng.standard_normal((side, side)), (2.5, 6)).ravel()
    truth = (1 + 0.15 * (layers - layers.mean()) / layers.std()).clip(lower, upper)
    noise = 0.01 * rng.standard_normal((len(masses), receivers.size, 2 * shots)).view(complex)
    records = [Waves(truth, *pair).misfit for pair in zip(masses, noise, strict=True)]
    cache = PointCache(lambda x: [Waves(x, *pair) for pair in zip(masses, records, strict=True)])

    def f(x: Array) -> float:
        squares = sum(np.vdot(waves.misfit, waves.misfit).real for waves in cache.shared(x))
        return float(0.5 * (squares + weight * (x - 1) @ (stiffness @ (x - 1))))

    def grad(x: Array) -> Array:
        return sum(waves.gradient() for waves in cache.shared(x)) + weight * (stiffness @ (x - 1))

    def hvp(x: Array, v: Array) -> Array:
        return sum(waves.product(v) for waves in cache.curvature(x)) + weight * (stiffness @ v)

    # The narrow box clips the first gradient, so this is stricter than it looks.
    return Problem(f, grad, hvp, np.ones(side**2), 1e-4, cache.forget, bounds=(lower, upper))
