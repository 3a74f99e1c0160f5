"""Surfaces of least area over the unit square."""

from dataclasses import replace

import numpy as np

from .base import Array, PointCache, Problem
from .grids import add_transposed_differences, differences, side_for


def minimal_surface(n: int) -> Problem:
    """∫ √(1 + ‖∇u‖²), with u = 0.3 (sin 2πs + cos 3πt) on the edge, from u = 0 inside."""
    side = side_for(n, 2)
    spacing = 1 / (side + 1)
    ticks = np.linspace(0, 1, side + 2)
    frame = 0.3 * np.add.outer(np.sin(2 * np.pi * ticks), np.cos(3 * np.pi * ticks))
    frame[1:-1, 1:-1] = 0

    def framed(x: Array, edge: Array) -> Array:
        heights = edge.copy()
        heights[1:-1, 1:-1] = x.reshape(side, side)
        return heights

    def net_force(down: Array, across: Array) -> Array:
        total = add_transposed_differences(np.zeros_like(frame), down, across)
        return total.reshape(frame.shape)[1:-1, 1:-1].ravel()

    def slopes(x: Array) -> tuple[Array, ...]:
        down, across = differences(framed(x, frame))
        return down, across, np.sqrt(down * down + across * across + spacing**2)

    def tension(x: Array, shared: tuple[Array, ...]) -> tuple[Array, ...]:
        down, across, length = shared
        down, across, factor = down / length, across / length, spacing / length
        return factor * (1 - down * down), -factor * down * across, factor * (1 - across * across)

    cache, level = PointCache(slopes, tension), np.zeros_like(frame)

    def f(x: Array) -> float:
        return float(spacing * cache.shared(x)[2].sum())

    def grad(x: Array) -> Array:
        down, across, length = cache.shared(x)
        factor = spacing / length
        return net_force(factor * down, factor * across)

    def hvp(x: Array, v: Array) -> Array:
        dd, da, aa = cache.curvature(x)
        down, across = differences(framed(v, level))
        return net_force(dd * down + da * across, da * down + aa * across)

    return Problem(f, grad, hvp, np.zeros(side**2), forget=cache.forget)


def obstacle(n: int) -> Problem:
    """The minimal surface, held above the dome 0.4 − 3r² about the middle of the square."""
    squares = np.linspace(-0.5, 0.5, side_for(n, 2) + 2)[1:-1] ** 2
    dome = 0.4 - 3 * np.add.outer(squares, squares).ravel()
    return replace(minimal_surface(n), x0=dome.clip(0), bounds=(dome, np.inf))
