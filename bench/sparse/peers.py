"""The short loops that a user would write round a sparse direct solve."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import splu, spsolve

from .data import SparseFit

# (A, b) ↦ A⁻¹b for a positive definite A.
Solve = Callable[[Any, np.ndarray], np.ndarray]
_MOST_STEPS = 200


def by_superlu(matrix: Any, b: np.ndarray) -> np.ndarray:
    """With the symmetric ordering and no pivoting, which is quicker than SuperLU's defaults."""
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve(b)


def by_pyamg(matrix: Any, b: np.ndarray) -> np.ndarray:
    import pyamg

    return pyamg.smoothed_aggregation_solver(matrix.tocsr()).solve(b, tol=1e-4, accel="cg")


def by_schur_complement(split: int) -> Solve:
    """Eliminates the 3 × 3 blocks that follow the first ``split`` variables."""

    def solve(matrix: Any, b: np.ndarray) -> np.ndarray:
        matrix = matrix.tocsr()
        points, coupling = (
            matrix[split:, split:].tobsr((3, 3)),
            matrix[:split, split:].tobsr((9, 3)),
        )
        points.data = np.linalg.inv(points.data)
        eliminated = coupling @ points
        complement = matrix[:split, :split].toarray() - (eliminated @ coupling.T).toarray()
        factor = scipy.linalg.cho_factor(complement)
        cameras = scipy.linalg.cho_solve(factor, b[:split] - eliminated @ b[split:])
        return np.append(cameras, points @ (b[split:] - coupling.T @ cameras))

    return solve


def levenberg_marquardt(fit: SparseFit, solve: Solve, goal: float, damping: float) -> np.ndarray:
    """With Marquardt's scaling and Nielsen's update, until the cost is as low as ``goal``."""
    x, growth, normal = fit.x0, 2.0, None
    r = fit.residual(x)
    for _ in range(_MOST_STEPS):
        if r @ r / 2 <= goal:
            break
        if normal is None:
            jacobian = fit.jacobian(x)
            normal, g = jacobian.T @ jacobian, jacobian.T @ r
        shift = damping * normal.diagonal()
        step = solve(normal + scipy.sparse.diags(shift), -g)
        trial = fit.residual(x + step)
        ratio = (r @ r - trial @ trial) / (step @ (shift * step - g))
        if ratio > 0:
            x, r, normal = x + step, trial, None
            damping, growth = damping * max(1 / 3, 1 - (2 * ratio - 1) ** 3), 2.0
        else:
            damping, growth = damping * growth, 2 * growth
    return x


def newton_with_spsolve(system: SparseFit, tolerance: float) -> np.ndarray:
    x = system.x0
    for _ in range(_MOST_STEPS):
        if np.linalg.norm(r := system.residual(x)) <= tolerance:
            break
        x = x - spsolve(system.jacobian(x).tocsc(), r)
    return x


def damped_newton(energy: Any, solve: Solve, rtol: float) -> np.ndarray:
    """With Armijo's backtracking, until the gradient has fallen by ``rtol``."""
    x = energy.x0
    value, g = energy.f(x), energy.grad(x)
    tolerance = rtol * np.linalg.norm(g)
    for _ in range(_MOST_STEPS):
        if np.linalg.norm(g) <= tolerance:
            break
        step = solve(energy.hess(x), -g)
        slack = 1e-14 * abs(value)
        while (trial := energy.f(x + step)) > value + 1e-4 * (g @ step) + slack:
            step /= 2
        x = x + step
        value, g = trial, energy.grad(x)
    return x
