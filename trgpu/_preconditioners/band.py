"""The Cholesky factor of a band, with its diagonal raised where that is needed."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import lapack

from .._backends.base import Backend, Vector
from .._backends.vector import Table
from .cyclic_reduction import cyclic_reduction

# Parts of what each row lacks of diagonal dominance.
_RAISES = (0.01, 0.2, 1.01)

Solve = Callable[[Table], Table]


class Band:
    """``band[i, d]`` is A[i, i + d], in float64, with errors of a share ``accuracy``."""

    def __init__(self, backend: Backend, band: Table, accuracy: float) -> None:
        self._backend, xp = backend, backend.xp
        factorise = _lapack if xp is np else partial(cyclic_reduction, xp)
        diagonal = abs(band[:, 0])
        diagonal = xp.where(diagonal > 0, diagonal * (1 + accuracy), 1.0)
        self._solve: Solve = lambda r: r
        for raised in _diagonals(xp, band, diagonal):
            band[:, 0] = raised
            if solve := factorise(band):
                self._solve = solve
                break

    def __call__(self, r: Vector, factor: float) -> Vector:
        backend = self._backend
        scaled = backend.combine(backend.empty(), (factor, r)).astype("float64", copy=False)
        return backend.contiguous(self._solve(scaled))


def _diagonals(xp: Any, band: Table, diagonal: Table) -> Iterator[Table]:
    """Ever higher ones, of which the last makes any band definite.

    Only rows that are not dominant are raised, so that one bad patch does not spoil the rest.
    """
    yield diagonal
    beside = {d: abs(band[:-d, d]) for d in xp.flatnonzero(band.any(axis=0)).tolist() if d}
    plain, scaled = (_lack(xp, beside, diagonal, v) for v in (xp.ones(len(band)), diagonal**-0.5))
    yield from (diagonal + share * xp.minimum(plain, scaled) for share in _RAISES)
    yield _RAISES[-1] * (diagonal + scaled)


def _lack(xp: Any, beside: dict[int, Table], diagonal: Table, units: Table) -> Table:
    """What each row lacks of diagonal dominance, with the variables in these ``units``."""
    total = xp.zeros(len(diagonal))
    for d, sizes in beside.items():
        total[:-d] += sizes * units[d:]
        total[d:] += sizes * units[:-d]
    return xp.maximum(total / units - diagonal, 0)


def _lapack(band: np.ndarray) -> Solve | None:
    if band.shape[1] == 2:
        diagonal, beside, failure = lapack.dpttrf(band[:, 0], band[:-1, 1])
        return None if failure else lambda r: lapack.dpttrs(diagonal, beside, r, overwrite_b=1)[0]
    factor, failure = lapack.dpbtrf(band.T, lower=1)
    return None if failure else lambda r: lapack.dpbtrs(factor, r, lower=1, overwrite_b=1)[0]
