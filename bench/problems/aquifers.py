"""How easily water flows through the ground, from pumping tests."""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import SuperLU, splu

from .base import Array, PointCache, Problem
from .grids import incidence, side_for


def pumping_tests(n: int) -> Problem:
    """½ Σ ‖(Ru − y) / 0.02‖² + ½‖x‖² from 0, where −∇·(exp(Sx)∇u) = q for each of four pumps q.

    S smooths white noise x into a log transmissivity. R reads the drawdown u at 36 wells, and
    rivers hold it to zero along two sides. Derivatives come from adjoints.
    """
    side = side_for(n, 2)
    size = side**2
    rng = np.random.default_rng(0)
    identity, cells = sparse.eye(size, format="csr"), np.arange(size).reshape(side, side)
    faces, banks = incidence(side, side), identity[cells[[0, -1]].ravel()]
    drop = sparse.vstack([faces, np.sqrt(2) * banks], format="csr")
    average = sparse.vstack([abs(faces) / 2, banks], format="csr")
    gather, share = drop.T.tocsr(), average.T.tocsr()
    places = (np.arange(side) + 0.5) / side
    distances = np.abs(places[:, None] - places) / 0.06
    root = (1 + distances) * np.exp(-distances)
    root /= np.linalg.norm(root[side // 2])

    def scattered(count: int) -> sparse.csr_matrix:
        spots = (np.indices((count, count)) + rng.uniform(0.2, 0.8, (2, count, count))) / count
        return identity[cells[tuple((side * (0.1 + 0.8 * spots)).astype(int))].ravel()]

    pumps, wells = scattered(2).T.toarray(), scattered(6) / 0.02

    def smooth(x: Array) -> Array:
        return (root @ x.reshape(side, side) @ root).ravel()

    def dot(a: Array, b: Array) -> Array:
        return np.einsum("fp,fp->f", a, b)

    def flow(x: Array) -> tuple[SuperLU, Array, Array]:
        conductance = np.exp(average @ smooth(x))
        matrix = (gather @ sparse.diags(conductance) @ drop).tocsc()
        factors = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        return factors, conductance, factors.solve(pumps)

    readings = wells @ flow(rng.standard_normal(size))[2] + rng.standard_normal((36, 4))

    def state_and_adjoint(x: Array) -> tuple[Array, ...]:
        factors, conductance, drawdown = flow(x)
        errors = wells @ drawdown - readings
        drops, adjoint = drop @ drawdown, drop @ factors.solve(wells.T @ errors)
        return errors, conductance * dot(drops, adjoint), factors, conductance, drops, adjoint

    cache = PointCache(state_and_adjoint)

    def f(x: Array) -> float:
        return float(0.5 * ((cache.shared(x)[0] ** 2).sum() + x @ x))

    def grad(x: Array) -> Array:
        return x - smooth(share @ cache.shared(x)[1])

    def hvp(x: Array, v: Array) -> Array:
        _, sensitivity, factors, conductance, drops, adjoint = cache.curvature(x)
        growth = average @ smooth(v)
        change = (conductance * growth)[:, None]
        d_drawdown = -factors.solve(gather @ (change * drops))
        d_adjoint = factors.solve(wells.T @ (wells @ d_drawdown) - gather @ (change * adjoint))
        response = dot(drop @ d_drawdown, adjoint) + dot(drops, drop @ d_adjoint)
        return v - smooth(share @ (growth * sensitivity + conductance * response))

    return Problem(f, grad, hvp, np.zeros(size), forget=cache.forget)
