"""Problems from statistics, on sparse random data."""

from typing import Any

import numpy as np
import scipy.sparse as sparse

from .base import Array, PointCache, Problem, namespace, place


def sparse_logistic(n: int, device: str = "cpu", dtype: Any = np.float64) -> Problem:
    """Σ log(1 + exp(−yᵢ aᵢ·x)) + 0.005‖x‖² over n/10 rows, whose columns follow Zipf's law."""
    ridge, row_length, rows = 0.01, 30, max(1, n // 10)
    rng = np.random.default_rng(0)
    columns = np.floor(n ** rng.uniform(size=rows * row_length)).astype(np.int64) - 1
    features = sparse.csr_matrix(
        (np.full(columns.size, row_length**-0.5), (np.arange(rows).repeat(row_length), columns)),
        shape=(rows, n),
    )
    scores = features @ rng.standard_normal(n) + 0.5 * rng.standard_normal(rows)
    signed = place((sparse.diags(np.sign(scores)) @ features).sorted_indices(), device, dtype)
    transposed = signed.T
    x0 = place(np.zeros(n), device, dtype)
    xp = namespace(x0)

    def losses(x: Array) -> tuple[Array, Array]:
        margin = signed @ x
        loss = xp.logaddexp(0, -margin)
        return loss, xp.exp(-margin - loss)

    cache = PointCache(losses, lambda x, shared: shared[1] * (1 - shared[1]))

    def f(x: Array) -> float:
        return float(cache.shared(x)[0].sum() + 0.5 * ridge * (x @ x))

    def grad(x: Array) -> Array:
        return ridge * x - transposed @ cache.shared(x)[1]

    def hvp(x: Array, v: Array) -> Array:
        return transposed @ (cache.curvature(x) * (signed @ v)) + ridge * v

    return Problem(f, grad, hvp, x0, forget=cache.forget)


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
