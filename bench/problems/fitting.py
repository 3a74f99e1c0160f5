"""A large nonlinear least-squares problem whose Jacobian is known only by its products."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from .base import Array, PointCache, namespace, place
from .datasets import photograph
from .grids import laplacian, side_for


class Jacobian(NamedTuple):
    shape: tuple[int, int]
    matvec: Callable[[Array], Array]
    rmatvec: Callable[[Array], Array]


@dataclass(frozen=True)
class Fit:
    """Minimise ½‖residual‖² from ``x0`` until ‖Jᵀr‖ has fallen by the factor ``rtol``."""

    residual: Callable[[Array], Array]
    jacobian: Callable[[Array], Jacobian]
    x0: Array
    forget: Callable[[], None]
    rtol: float = 1e-6


def saturated_deblurring(n: int, device: str = "cpu") -> Fit:
    """Recover a photograph from y = tanh(2Bx) + noise, where B blurs.

    The residual is (tanh(2Bx) − y, 0.1(x − ½)).
    """
    prior, grey = 0.1, 0.5
    side = side_for(n, 2)
    n = side**2
    exposure = (2 * (sparse.identity(n) - laplacian(side, side) / 8)).tocsr()
    noise = 0.01 * np.random.default_rng(0).standard_normal(n)
    observed = place(np.tanh(exposure @ photograph(side).ravel()) + noise, device, np.float64)
    exposure = place(exposure, device, np.float64)
    xp = namespace(observed)
    cache = PointCache(lambda x: xp.tanh(exposure @ x), lambda x, seen: 1 - seen * seen)

    def residual(x: Array) -> Array:
        return xp.concatenate([cache.shared(x) - observed, prior * (x - grey)])

    def jacobian(x: Array) -> Jacobian:
        slope = cache.curvature(x)
        return Jacobian(
            shape=(2 * n, n),
            matvec=lambda v: xp.concatenate([slope * (exposure @ v), prior * v]),
            rmatvec=lambda u: exposure @ (slope * u[:n]) + prior * u[n:],
        )

    return Fit(residual, jacobian, xp.full_like(observed, grey), cache.forget)
