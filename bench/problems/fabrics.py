"""A sheet of cloth at rest under its own weight."""

import numpy as np
import scipy.sparse as sparse

from .base import Array, PointCache, Problem
from .grids import side_for


def awning(n: int) -> Problem:
    """The stretching, bending and gravitational energy of a square net of springs, from flat.

    Threads run along the rows and columns, and springs a tenth as stiff along the diagonals. The
    cloth is tied at its corners and the middles of its edges, at alternate heights.
    """
    side = side_for(n // 3, 2)
    nodes = np.arange(side**2).reshape(side, side)
    flat = np.vstack([np.indices((side, side)).reshape(2, -1), np.zeros(side**2)]).T.copy()
    identity = sparse.eye(side**2, format="csr")

    def at(*parts: Array) -> sparse.csr_matrix:
        return identity[np.concatenate([part.ravel() for part in parts])]

    threads = at(nodes[1:], nodes[:, 1:]) - at(nodes[:-1], nodes[:, :-1])
    bias = at(nodes[1:, 1:], nodes[1:, :-1]) - at(nodes[:-1, :-1], nodes[:-1, 1:])
    span = sparse.vstack([threads, bias], format="csr")
    gather = span.T.tocsr()
    stiffness = np.repeat([1, 0.1], [threads.shape[0], bias.shape[0]])
    rest = np.linalg.norm(span @ flat, axis=1)
    bend = at(nodes[2:], nodes[:, 2:]) + at(nodes[:-2], nodes[:, :-2])
    bend -= 2 * at(nodes[1:-1], nodes[:, 1:-1])
    corners, middle = nodes[:: side - 1, :: side - 1], side // 2
    ties = at(corners, nodes[:: side - 1, middle], nodes[middle, :: side - 1])
    anchors = ties @ flat
    anchors[:4, 2] = 0.1 * side
    linear = (0.02 * bend.T @ bend + ties.T @ ties).tocsr()
    # The unknowns are displacements, which keeps the quadratic terms from cancelling.
    load = (ties.T @ (anchors - ties @ flat) - [0, 0, 0.5 / side**2]).ravel()
    flat_spans = span @ flat

    def dot(a: Array, b: Array) -> Array:
        return np.einsum("ec,ec->e", a, b)

    def terms(x: Array) -> tuple[Array, ...]:
        shift = x.reshape(-1, 3)
        spans = flat_spans + span @ shift
        return spans, np.sqrt(dot(spans, spans)), (linear @ shift).ravel()

    def tangents(x: Array, shared: tuple[Array, ...]) -> tuple[Array, ...]:
        spans, lengths, _ = shared
        return spans, (stiffness * (1 - rest / lengths))[:, None], stiffness * rest / lengths**3

    cache = PointCache(terms, tangents)

    def f(x: Array) -> float:
        _, lengths, force = cache.shared(x)
        return float(0.5 * (stiffness @ (lengths - rest) ** 2) + x @ (0.5 * force - load))

    def grad(x: Array) -> Array:
        spans, lengths, force = cache.shared(x)
        tension = stiffness * (1 - rest / lengths)
        return (gather @ (tension[:, None] * spans)).ravel() + force - load

    def hvp(x: Array, v: Array) -> Array:
        spans, tension, axial = cache.curvature(x)
        move = v.reshape(-1, 3)
        change = span @ move
        pull = tension * change + (axial * dot(spans, change))[:, None] * spans
        return (gather @ pull + linear @ move).ravel()

    return Problem(f, grad, hvp, np.zeros(flat.size), forget=cache.forget)
