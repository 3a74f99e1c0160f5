"""The ground state of a trapped Bose–Einstein condensate."""

import numpy as np
from scipy import fft

from .base import Array, PointCache, Problem
from .grids import side_for


def condensate(n: int) -> Problem:
    """∫ ½‖∇ψ‖² + Vψ² + 250ψ⁴ for ψ = x/‖x‖, from a Gaussian: the Gross–Pitaevskii energy.

    V is a harmonic trap and an optical lattice in the periodic cube (−8, 8)³, and derivatives are
    spectral. The scale of x is free, so the Hessian is singular at the solution.
    """
    side = side_for(n, 3)
    shape, spacing = (side, side, side), 16 / side
    repulsion = 500 / spacing**3
    places = spacing * (np.indices(shape).reshape(3, -1) + 0.5) - 8
    trap = 0.5 * np.array([1, 1.5, 2]) ** 2 @ places**2
    potential = trap + 20 * (np.sin(0.5 * np.pi * places) ** 2).sum(axis=0)
    squares = (2 * np.pi * fft.fftfreq(side, spacing)) ** 2
    kinetic = 0.5 * (squares[:, None, None] + squares[:, None] + squares[: side // 2 + 1])

    def dispersion(psi: Array) -> Array:
        return fft.irfftn(kinetic * fft.rfftn(psi.reshape(shape)), shape).ravel()

    def terms(x: Array) -> tuple[Array, ...]:
        norm = np.linalg.norm(x)
        psi = x / norm
        mean_field = repulsion * psi * psi
        image = dispersion(psi) + (potential + mean_field) * psi
        level = psi @ image
        return norm, psi, image - level * psi, level, mean_field

    cache = PointCache(
        terms, lambda x, shared: (*shared[:3], potential + 3 * shared[4] - shared[3])
    )

    def f(x: Array) -> float:
        _, psi, _, level, mean_field = cache.shared(x)
        return float(level - 0.5 * (psi @ (mean_field * psi)))

    def grad(x: Array) -> Array:
        norm, _, residual, *_ = cache.shared(x)
        return 2 / norm * residual

    def hvp(x: Array, v: Array) -> Array:
        norm, psi, residual, local = cache.curvature(x)
        radial = psi @ v
        tangent = v - radial * psi
        image = dispersion(tangent) + local * tangent
        return 2 / norm**2 * (image - (psi @ image + residual @ v) * psi - radial * residual)

    return Problem(f, grad, hvp, np.exp(-0.125 * (places**2).sum(axis=0)), forget=cache.forget)
