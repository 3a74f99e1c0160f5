"""Low-rank factors of a matrix. None is convex."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sparse

from .base import Array, PointCache, Problem, place
from .datasets import digits

_RANK = 10


def graph_embedding(n: int, device: str = "cpu", dtype: Any = np.float64) -> Problem:
    """¼‖XXᵀ − A‖² less a constant, for X of rank 4 and the weights A of a random graph.

    It is not convex: it starts beside the saddle X = 0, has a saddle for every other choice of
    four eigenvectors, and its Hessian is singular at the solution, which may be rotated.
    """
    rank = 4
    nodes = max(2 * rank, n // rank)
    rng = np.random.default_rng(0)
    ends = np.arange(nodes).repeat(2), rng.integers(nodes, size=2 * nodes)
    edges = sparse.csr_matrix((rng.exponential(size=2 * nodes), ends), shape=(nodes, nodes))
    graph = place(edges + edges.T, device, dtype)
    x0 = place(rng.standard_normal(nodes * rank) * 0.1 / nodes**0.5, device, dtype)

    def factors(x: Array) -> tuple[Array, ...]:
        points = x.reshape(nodes, rank)
        return points, points.T @ points, graph @ points

    cache = PointCache(factors, lambda x, shared: shared[:2])

    def f(x: Array) -> float:
        _, gram, neighbours = cache.shared(x)
        return float(0.25 * (gram * gram).sum() - 0.5 * (x @ neighbours.ravel()))

    def grad(x: Array) -> Array:
        points, gram, neighbours = cache.shared(x)
        return (points @ gram - neighbours).ravel()

    def hvp(x: Array, v: Array) -> Array:
        points, gram = cache.curvature(x)
        move = v.reshape(nodes, rank)
        cross = points.T @ move
        return (move @ gram + points @ (cross + cross.T) - graph @ move).ravel()

    return Problem(f, grad, hvp, x0, forget=cache.forget)


def _two_factors(matrix: Array, ridge: float, x0: Array) -> Problem:
    """½‖A − UVᵀ‖² + ½ ridge ‖x‖², where x holds U and then V. UVᵀ is never formed."""
    rows, transposed = matrix.shape[0], matrix.T
    entries = matrix.data if sparse.issparse(matrix) else matrix
    constant, shift = 0.5 * np.vdot(entries, entries), ridge * np.eye(_RANK)

    def split(x: Array) -> list[Array]:
        return np.split(x.reshape(-1, _RANK), [rows])

    def factors(x: Array) -> tuple[Array, ...]:
        left, right = split(x)
        return left, right, left.T @ left, right.T @ right, matrix @ right

    cache = PointCache(factors, lambda x, shared: shared[:4])

    def f(x: Array) -> float:
        left, _, left_gram, right_gram, image = cache.shared(x)
        squares = np.vdot(left_gram, right_gram) + ridge * (x @ x)
        return float(constant - np.vdot(left, image) + 0.5 * squares)

    def grad(x: Array) -> Array:
        left, right, left_gram, right_gram, image = cache.shared(x)
        by_left = left @ (right_gram + shift) - image
        by_right = right @ (left_gram + shift) - transposed @ left
        return np.concatenate([by_left, by_right]).ravel()

    def hvp(x: Array, v: Array) -> Array:
        left, right, left_gram, right_gram = cache.curvature(x)
        left_move, right_move = split(v)
        left_cross, right_cross = left.T @ left_move, right.T @ right_move
        by_left = left_move @ (right_gram + shift) + left @ (right_cross + right_cross.T)
        by_right = right_move @ (left_gram + shift) + right @ (left_cross + left_cross.T)
        by_left -= matrix @ right_move
        by_right -= transposed @ left_move
        return np.concatenate([by_left, by_right]).ravel()

    return Problem(f, grad, hvp, x0, 1e-5, cache.forget)


def factorisation(n: int) -> Problem:
    """½‖A − UVᵀ‖² + 0.005‖x‖² at rank 10, from 0.01·normal.

    A is square with 12 uniform entries a row, and row i is scaled by 1/√i.
    """
    side = n // (2 * _RANK)
    rng = np.random.default_rng(0)
    rows = np.arange(side).repeat(12)
    entries = rng.uniform(size=rows.size) / np.sqrt(rows + 1)
    matrix = sparse.csr_matrix((entries, (rows, rng.integers(side, size=rows.size))), (side, side))
    return _two_factors(matrix, 0.01, 0.01 * rng.standard_normal(2 * side * _RANK))


def nmf(n: int) -> Problem:
    """½‖A − UVᵀ‖² + 0.5‖x‖² at rank 10 with U, V ≥ 0, where A's rows are handwritten digits."""
    pixels, _ = digits(max(_RANK, n // _RANK - 64))
    x0 = np.random.default_rng(0).uniform(0, 0.35, _RANK * sum(pixels.shape))
    return replace(_two_factors(pixels, 1.0, x0), bounds=(0.0, np.inf))
