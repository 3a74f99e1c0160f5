"""The magnetic field in an electric motor whose iron saturates."""

import numpy as np
import scipy.sparse as sparse
from scipy.special import expit

from .base import Array, PointCache, Problem
from .grids import side_for


def reluctance_motor(n: int) -> Problem:
    """∫ w(‖∇A‖²) − JA over a motor's cross-section, from 0, by linear elements on triangles.

    A is the magnetic vector potential, and J the current round two of the stator's six poles. The
    rotor has four. Iron is 1000 times as permeable as air, until it saturates at about 2 tesla.
    """
    side = side_for(n, 2)
    spacing = 2 / (side + 1)
    # Lengths are in cells, and A is zero on the frame.
    inner = np.pad(np.ones((side, side), dtype=bool), 1)
    nodes = np.arange(inner.size).reshape(inner.shape)
    values = sparse.eye(inner.size, format="csr")[:, inner.ravel()]
    corner = np.r_[nodes[:-1, :-1], nodes[1:, 1:]].ravel()
    above_or_below = np.r_[nodes[1:, :-1], nodes[:-1, 1:]].ravel()
    beside = np.r_[nodes[:-1, 1:], nodes[1:, :-1]].ravel()
    triangles = np.array([corner, above_or_below, beside])
    rows, columns = np.divmod(triangles, side + 2)
    centres = spacing * (columns + 1j * rows).mean(axis=0) - (1 + 1j)
    radius = np.abs(centres)

    def poles(count: int, angle: float, width: float) -> Array:
        axes = np.exp(-1j * (angle + 2 * np.pi * np.arange(count // 2) / count))
        return (np.abs(np.outer(axes, centres).imag) < width / 2).any(axis=0)

    rotor = (radius > 0.1) & ((radius < 0.3) | ((radius < 0.46) & poles(4, 0.25, 0.27)))
    stator = (radius < 0.95) & ((radius > 0.78) | ((radius > 0.5) & poles(6, 0, 0.25)))
    iron = rotor | stator
    coils = ~iron & (radius > 0.55) & (radius < 0.78) & poles(2, 0, 0.5)
    current = 3 * spacing * coils * np.sign(centres.imag)
    load = values.T @ np.bincount(triangles.ravel(), np.tile(current / 6, 3), inner.size)

    def slopes_in(region: Array) -> sparse.csr_matrix:
        ends, start = triangles[1:, region], values[corner[region]]
        return sparse.vstack([values[end] - start for end in ends], format="csr")

    slope, air = slopes_in(iron), slopes_in(~iron)
    gather = slope.T.tocsr()
    linear = 0.5 * (air.T @ air + 0.001 * (gather @ slope)).tocsr()

    def terms(x: Array) -> tuple[Array, ...]:
        flux = (slope @ x).reshape(2, -1)
        excess = 2 * (flux[0] ** 2 + flux[1] ** 2) - 10
        return flux, excess, expit(excess), linear @ x

    def tangents(x: Array, shared: tuple[Array, ...]) -> tuple[Array, ...]:
        flux, _, saturation, _ = shared
        return flux, 0.5 * saturation, 2 * saturation * (1 - saturation) * flux

    cache = PointCache(terms, tangents)

    def f(x: Array) -> float:
        _, excess, _, field = cache.shared(x)
        return float(np.logaddexp(0, excess).sum() / 8 + x @ (0.5 * field - load))

    def grad(x: Array) -> Array:
        flux, _, saturation, field = cache.shared(x)
        return gather @ (0.5 * saturation * flux).ravel() + field - load

    def hvp(x: Array, v: Array) -> Array:
        flux, reluctivity, stiffening = cache.curvature(x)
        change = (slope @ v).reshape(2, -1)
        along = flux[0] * change[0] + flux[1] * change[1]
        return gather @ (reluctivity * change + stiffening * along).ravel() + linear @ v

    return Problem(f, grad, hvp, np.zeros(side**2), forget=cache.forget)
