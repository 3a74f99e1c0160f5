"""The design of a plate that carries heat away, in which every value solves for its temperature."""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import SuperLU, splu

from .base import Array, PointCache, Problem
from .grids import incidence, side_for


def heat_spreader(n: int) -> Problem:
    """q·K(x)⁻¹q + 4 mean(x) + 0.0005‖∇x‖², for a plate's thickness 0.02 ≤ x ≤ 1, from 0.4.

    The heat q comes from six chips and a weak even load, and leaves by a sink on a fifth of one
    edge. The conductance K is linear in x.
    """
    side = side_for(n, 2)
    size, price = side**2, 4 / side**2
    places = (np.indices((side, side)).reshape(2, -1).T + 0.5) / side
    chips = np.random.default_rng(0).uniform(0.15, 0.9, (6, 1, 2))
    heat = 0.05 + np.exp(-((places - chips) ** 2).sum(axis=2) / 0.004).sum(axis=0)
    heat /= heat.sum()
    faces = incidence(side, side)
    cooled = np.flatnonzero(np.abs(places[:side, 1] - 0.5) < 0.1)
    drop = sparse.vstack([faces, sparse.eye(size, format="csr")[cooled]], format="csr")
    conduct = sparse.vstack([abs(faces) / 2, 2 * drop[faces.shape[0] :]], format="csr")
    gather, share = drop.T.tocsr(), conduct.T.tocsr()
    smoothing = 0.001 * (faces.T @ faces).tocsr()

    def steady_state(x: Array) -> tuple[SuperLU, Array, float]:
        conductance = (gather @ sparse.diags(conduct @ x) @ drop).tocsc()
        factors = splu(conductance, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        temperature = factors.solve(heat)
        return factors, drop @ temperature, heat @ temperature

    cache = PointCache(steady_state)

    def f(x: Array) -> float:
        return float(cache.shared(x)[2] + price * x.sum() + 0.5 * (x @ (smoothing @ x)))

    def grad(x: Array) -> Array:
        return price - share @ cache.shared(x)[1] ** 2 + smoothing @ x

    def hvp(x: Array, v: Array) -> Array:
        factors, drops, _ = cache.curvature(x)
        cooling = factors.solve(gather @ (drops * (conduct @ v)))
        return 2 * (share @ (drops * (drop @ cooling))) + smoothing @ v

    return Problem(f, grad, hvp, np.full(size, 0.4), forget=cache.forget, bounds=(0.02, 1.0))
