"""A band preconditioner: Cholesky factorisation, with the diagonal raised until it succeeds."""

from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import lapack

from .._backends.base import Backend, Vector
from .._backends.vector import Table
from .._problems.trouble import Breakdown
from .cyclic_reduction import cyclic_reduction
from .definite import raised_diagonals
from .learned import Inverse
from .partitioned_band import WIDEST, PartitionedBand


def band_inverse(backend: Backend, band: Table, accuracy: float, shift: float = 0.0) -> Inverse:
    """For ``band[i, d]`` = A[i, i + d]. The other arguments are those of `raised_diagonals`."""
    xp = backend.xp
    diagonals = raised_diagonals(xp, band[:, 0], partial(_off_diagonal, xp, band), accuracy, shift)
    is_narrow = band.shape[1] <= WIDEST + 1 and backend.kernels == "fused"
    if is_narrow and any(map((narrow := PartitionedBand(backend, band)).factorise, diagonals)):
        return narrow
    for diagonal in diagonals:
        band[:, 0] = diagonal
        if inverse := _lapack(backend, band) if xp is np else cyclic_reduction(backend, band):
            return inverse
    raise Breakdown  # Only a band that is not finite comes so far.


def _off_diagonal(xp: Any, band: Table, units: Table) -> Table:
    total = xp.zeros(len(band))
    for d in xp.flatnonzero(band[:, 1:].any(axis=0)).tolist():
        sizes = abs(band[: -d - 1, d + 1])
        total[: -d - 1] += sizes * units[d + 1 :]
        total[d + 1 :] += sizes * units[: -d - 1]
    return total


def _lapack(backend: Backend, band: np.ndarray) -> Inverse | None:
    if band.shape[1] == 2:
        diagonal, upper, failure = lapack.dpttrf(band[:, 0], band[:-1, 1])
        solve = partial(lapack.dpttrs, diagonal, upper, overwrite_b=1)
    else:
        triangle, failure = lapack.dpbtrf(band.T, lower=1)
        solve = partial(lapack.dpbtrs, triangle, lower=1, overwrite_b=1)

    def inverse(r: Vector, factor: float) -> Vector:
        scaled = backend.combine(backend.empty(), (factor, r)).astype("float64", copy=False)
        return backend.contiguous(solve(scaled)[0])

    return None if failure else inverse
