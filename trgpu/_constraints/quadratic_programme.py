"""A small dense quadratic programme, as one of least distance, by non-negative least squares.

Lawson and Hanson, Solving Least Squares Problems (1974), chapter 23.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from .._problems.dense import cholesky, eigh, norm


class Solution(NamedTuple):
    s: np.ndarray
    duals: np.ndarray
    # The penalty on the active rows that made the programme convex, or None if none could.
    penalty: float | None


def quadratic_programme(
    H: np.ndarray,
    g: np.ndarray,
    rows: np.ndarray,
    limits: np.ndarray,
    guess: np.ndarray,
    least: float,
) -> Solution | None:
    """Minimise g·s + ½ s·Hs with ``rows`` s between the two ``limits``. None if no s is.

    A penalty of ``least`` or more, on the rows that the duals ``guess`` hold active, makes it
    convex, and changes nothing if they stay so. Where none does, the eigenvalues are made positive.
    """
    (lower, upper), penalty = limits, None
    is_held = (guess != 0) | (lower == upper)
    held, targets = rows[is_held], np.where(guess > 0, upper, lower)[is_held]
    # This is for a minimiser that is not unique.
    shift, normal = np.diag(1e-10 * (abs(H.diagonal()) + least)), held.T @ held
    for weight in np.geomspace(least, 1e4 * max(abs(H).max(), least), 8):
        if (factor := cholesky(H + weight * normal + shift)) is not None:
            penalty = weight
            break
    else:
        weight = max(abs(H).max(), least)
        values, vectors = eigh(H + weight * normal)
        if (factor := cholesky(vectors * abs(values) @ vectors.T + shift)) is None:
            return None
    has_lower, has_upper = lower > -np.inf, upper < np.inf
    sides = np.vstack([rows[has_lower], -rows[has_upper]])
    normals = solve_triangular(factor, sides.T, lower=True, check_finite=False)
    pull = solve_triangular(factor, g - weight * held.T @ targets, lower=True, check_finite=False)
    # With z = Lᵀs + pull, the task is to find the shortest z for which normalsᵀz ≥ levels.
    weights = _least_distance(normals, np.r_[lower[has_lower], -upper[has_upper]] + pull @ normals)
    if weights is None:
        return None
    s = solve_triangular(factor, normals @ weights - pull, lower=True, trans=1, check_finite=False)
    duals = np.zeros(guess.size)
    duals[has_lower] -= weights[: has_lower.sum()]
    duals[has_upper] += weights[has_lower.sum() :]
    return Solution(s, duals, penalty) if math.isfinite(norm(s)) else None


def _least_distance(normals: np.ndarray, levels: np.ndarray) -> np.ndarray | None:
    """The non-negative weights of the ``normals`` in that z."""
    lengths = np.sqrt((normals * normals).sum(axis=0))
    lengths[lengths == 0] = 1
    if not (unit := (levels / lengths).max(initial=0.0)) > 0:
        return np.zeros(levels.size)
    matrix = np.vstack([normals, levels / unit]) / lengths
    try:
        weights = nnls(matrix, np.eye(len(matrix))[-1], maxiter=30 * levels.size)[0]
    except (RuntimeError, ValueError, np.linalg.LinAlgError):
        return None
    rest = 1 - matrix[-1] @ weights
    return weights * unit / rest / lengths if rest > 1e-10 else None
