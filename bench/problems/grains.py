"""Soft spheres that are packed too tightly to move."""

import numpy as np
import scipy.sparse as sparse
from scipy.spatial import KDTree

from .base import Array, PointCache, Problem

_SKIN = 0.4


def jammed_spheres(n: int) -> Problem:
    """Σ ⅖(1 − r/d)^(5/2) over spheres that overlap, from random places: Hertz's contact energy.

    Equal numbers of diameters 1 and 1.4 fill 80% of a periodic cube, and d is the mean of a pair's.
    The list of neighbours is made again whenever a sphere has moved far enough to need it.
    """
    count = n // 3
    radii = np.where(np.arange(count) % 2, 0.7, 0.5)
    box = (4 / 3 * np.pi * (radii**3).sum() / 0.8) ** (1 / 3)
    listed: list[Array] = []

    def dot(a: Array, b: Array) -> Array:
        return np.einsum("ec,ec->e", a, b)

    def separations(centres: Array, pairs: Array) -> tuple[Array, Array]:
        spans = centres.take(pairs[:, 0], axis=0) - centres.take(pairs[:, 1], axis=0)
        spans -= box * np.rint(spans / box)
        return spans, np.sqrt(dot(spans, spans))

    def neighbours(centres: Array) -> list[Array]:
        if not listed or dot(moves := centres - listed[0], moves).max() > (_SKIN / 2) ** 2:
            # A tiny negative coordinate rounds to the box's length at the first remainder.
            tree = KDTree(centres % box % box, boxsize=box)
            pairs = tree.query_pairs(1.4 + _SKIN, output_type="ndarray")
            pairs = pairs[separations(centres, pairs)[1] < radii[pairs].sum(axis=1) + _SKIN]
            # In a fixed order, sums do not depend on where the list was made.
            pairs = pairs[np.argsort(pairs @ [count, 1])]
            listed[:] = centres, pairs, radii[pairs].sum(axis=1)
        return listed[1:]

    def contacts(x: Array) -> tuple[Array, ...]:
        centres = x.reshape(-1, 3)
        pairs, reach = neighbours(centres)
        spans, lengths = separations(centres, pairs)
        touching = np.flatnonzero(lengths < reach)
        pairs, reach, spans, lengths = (a.take(touching, 0) for a in (pairs, reach, spans, lengths))
        layout = np.tile([1.0, -1.0], touching.size), pairs.ravel(), np.arange(0, pairs.size + 1, 2)
        span = sparse.csr_matrix(layout, (touching.size, count))
        overlaps = 1 - lengths / reach
        tension = -overlaps * np.sqrt(overlaps) / (reach * lengths)
        return overlaps, span, spans, tension, lengths, reach

    def tangents(x: Array, shared: tuple[Array, ...]) -> tuple[Array, ...]:
        overlaps, span, spans, tension, lengths, reach = shared
        axial = (1.5 * np.sqrt(overlaps) / reach**2 - tension) / lengths**2
        return span, span.T, spans, tension[:, None], axial

    cache = PointCache(contacts, tangents)

    def f(x: Array) -> float:
        overlaps = cache.shared(x)[0]
        return float(0.4 * (overlaps**2 @ np.sqrt(overlaps)))

    def grad(x: Array) -> Array:
        _, span, spans, tension, *_ = cache.shared(x)
        return (span.T @ (tension[:, None] * spans)).ravel()

    def hvp(x: Array, v: Array) -> Array:
        span, gather, spans, tension, axial = cache.curvature(x)
        change = span @ v.reshape(-1, 3)
        return (gather @ (tension * change + (axial * dot(spans, change))[:, None] * spans)).ravel()

    def forget() -> None:
        cache.forget()
        listed.clear()

    x0 = np.random.default_rng(0).uniform(0, box, 3 * count)
    return Problem(f, grad, hvp, x0, forget=forget)
