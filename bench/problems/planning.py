"""The beams of a radiotherapy plan."""

import numpy as np
import scipy.sparse as sparse
from scipy import special

from .base import Array, PointCache, Problem
from .grids import side_for

_BEAMS = 7


def _dose_matrix(voxels: Array, side: int) -> sparse.csr_matrix:
    """The dose from square arrays of Gaussian pencil beams, spaced round the unit cylinder."""
    pitch, blocks = 1.2 / side, []
    nearby = np.indices((4, 4)).reshape(2, -1, 1) - 1
    for angle in 2 * np.pi * np.arange(_BEAMS) / _BEAMS:
        turned = (voxels[0] + 1j * voxels[1]) * np.exp(1j * angle)
        depth = turned.real + np.sqrt(1 - turned.imag**2)
        spot = np.array([turned.imag, voxels[2]])[:, None] / pitch + (side - 1) / 2
        beamlets = np.floor(spot).astype(int) + nearby
        dose = np.exp(-0.7 * depth - ((beamlets - spot) ** 2).sum(axis=0)) / np.pi
        exists = ((beamlets >= 0) & (beamlets < side)).all(axis=0)
        where = exists.nonzero()[1], (beamlets[0] * side + beamlets[1])[exists]
        blocks.append(sparse.csr_matrix((dose[exists], where), (depth.size, side**2)))
    return sparse.hstack(blocks, format="csr")


def radiotherapy(n: int) -> Problem:
    """Weighted squares of under- and overdose + 0.05‖∇x‖², for fluences x ≥ 0, from flat beams.

    A C-shaped tumour wraps round an organ at risk. A softplus rounds the onset of each penalty.
    """
    smoothness, onset = 0.1, 0.02
    side = side_for(n // _BEAMS, 2)
    ticks = (np.arange(2 * side) + 0.5) / side - 1
    voxels = np.reshape(np.meshgrid(ticks, ticks, ticks[np.abs(ticks) < 0.7]), (3, -1))
    voxels = voxels[:, np.hypot(*voxels[:2]) < 1]
    radius = np.hypot(*voxels[:2])
    tumour = (radius > 0.22) & (np.linalg.norm(voxels, axis=0) < 0.55) & (voxels[0] < 0.25)
    organ = radius < 0.15
    dose_matrix = _dose_matrix(voxels, side)
    # A tumour's voxel has a floor as well as a ceiling, so it is listed twice.
    listed = np.append(np.arange(tumour.size), tumour.nonzero())
    ceilings = np.select([tumour, organ], [1.05, 0.3], 0.5)
    limits = np.append(ceilings, np.ones(tumour.sum()))
    weights = np.append(np.select([tumour, organ], [30, 20], 1), np.full(tumour.sum(), 100))
    signs = np.where(np.arange(listed.size) < tumour.size, 1.0, -1.0)
    slopes = np.diff(np.eye(side), axis=0)
    line = sparse.csr_matrix(slopes.T @ slopes)
    roughness = smoothness * sparse.kron(sparse.identity(_BEAMS), sparse.kronsum(line, line), "csr")

    def violations(x: Array) -> tuple[Array, Array]:
        excess = signs * ((dose_matrix @ x)[listed] - limits) / onset
        return onset * np.logaddexp(0, excess), special.expit(excess)

    def stiffness(x: Array, shared: tuple[Array, Array]) -> Array:
        excess, slope = shared
        return np.bincount(listed, weights * slope * (slope + excess * (1 - slope) / onset))

    cache = PointCache(violations, stiffness)

    def f(x: Array) -> float:
        excess = cache.shared(x)[0]
        return float(0.5 * ((weights * excess) @ excess + x @ (roughness @ x)))

    def grad(x: Array) -> Array:
        excess, slope = cache.shared(x)
        return dose_matrix.T @ np.bincount(listed, signs * weights * excess * slope) + roughness @ x

    def hvp(x: Array, v: Array) -> Array:
        return dose_matrix.T @ (cache.curvature(x) * (dose_matrix @ v)) + roughness @ v

    x0 = np.full(_BEAMS * side**2, 1 / dose_matrix[tumour].sum(axis=1).mean())
    return Problem(f, grad, hvp, x0, forget=cache.forget, bounds=(0.0, np.inf))
