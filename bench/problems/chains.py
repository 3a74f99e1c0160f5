"""Chains, in which each variable is tied to the next."""

from typing import Any

import numpy as np

from .base import Array, PointCache, Problem, namespace, place


def _add_link_forces(total: Array, force: Array) -> Array:
    total[1:] += force
    total[:-1] -= force
    return total


def stiff_chain(n: int, device: str = "cpu", dtype: Any = np.float64) -> Problem:
    """Σ √(1 + (xᵢ₊₁ − xᵢ)²) + 0.0005‖x − t‖², from 0, with t scattered by 50 about a slow wave.

    It is convex, its links are 4000 times as stiff as its tethers, and each variable has about
    50 link lengths to travel. CG that stops at its first boundary crossing crawls here.
    """
    tether = 1e-3
    scatter = np.random.default_rng(0).standard_normal(n)
    target = place(50 * (1 + np.sin(np.arange(n) / 50) + scatter), device, dtype)
    xp = namespace(target)

    def links(x: Array) -> tuple[Array, Array]:
        rise = x[1:] - x[:-1]
        return rise, xp.sqrt(1 + rise * rise)

    cache = PointCache(links, lambda x, shared: 1 / (shared[1] * shared[1] * shared[1]))

    def f(x: Array) -> float:
        gap = x - target
        return float(cache.shared(x)[1].sum() + 0.5 * tether * (gap @ gap))

    def grad(x: Array) -> Array:
        rise, length = cache.shared(x)
        return _add_link_forces(tether * (x - target), rise / length)

    def hvp(x: Array, v: Array) -> Array:
        return _add_link_forces(tether * v, cache.curvature(x) * (v[1:] - v[:-1]))

    return Problem(f, grad, hvp, xp.zeros_like(target), forget=cache.forget)


def springs(n: int) -> Problem:
    """Σ (d²/2 + d⁴/4) + 0.0025‖x‖² − b·x from 0, with d the differences of x.

    The load is bᵢ = normal + 3 sin(i/500).
    """
    tether = 0.005
    load = np.random.default_rng(0).standard_normal(n) + 3 * np.sin(np.arange(n) / 500)

    def links(x: Array) -> tuple[Array, Array]:
        stretch = np.diff(x)
        return stretch, stretch * stretch

    cache = PointCache(links, lambda x, shared: 1 + 3 * shared[1])

    def f(x: Array) -> float:
        squares = cache.shared(x)[1]
        energy = 0.5 * squares.sum() + 0.25 * (squares @ squares)
        return float(energy + 0.5 * tether * (x @ x) - load @ x)

    def grad(x: Array) -> Array:
        stretch, squares = cache.shared(x)
        return _add_link_forces(tether * x - load, stretch * (1 + squares))

    def hvp(x: Array, v: Array) -> Array:
        return _add_link_forces(tether * v, cache.curvature(x) * np.diff(v))

    return Problem(f, grad, hvp, np.zeros(n), forget=cache.forget)
