"""Problems whose variables interact in pairs or not at all, so that callables are cheap."""

from typing import Any

import numpy as np

from .base import Array, PointCache, Problem, namespace, place


def rosenbrock_pairs(n: int, device: str = "cpu", dtype: Any = np.float64) -> Problem:
    """Σ 100(b − a²)² + (1 − a)² over disjoint pairs (a, b)."""
    pairs = max(1, n // 2)
    start = np.tile([-1.2, 1.0], pairs) + 0.1 * np.random.default_rng(0).standard_normal(2 * pairs)
    x0 = place(start, device, dtype)
    xp = namespace(x0)
    cache = PointCache(
        shared=lambda x: (x[1::2] - x[::2] ** 2, 1 - x[::2]),
        curvature=lambda x, shared: (800 * x[::2] ** 2 - 400 * shared[0] + 2, -400 * x[::2]),
    )

    def f(x: Array) -> float:
        valley, gap = cache.shared(x)
        return float(100 * (valley @ valley) + gap @ gap)

    def grad(x: Array) -> Array:
        valley, gap = cache.shared(x)
        g = xp.empty_like(x)
        g[::2] = -400 * x[::2] * valley - 2 * gap
        g[1::2] = 200 * valley
        return g

    def hvp(x: Array, v: Array) -> Array:
        aa, ab = cache.curvature(x)
        h = xp.empty_like(v)
        h[::2] = aa * v[::2] + ab * v[1::2]
        h[1::2] = ab * v[::2] + 200 * v[1::2]
        return h

    return Problem(f, grad, hvp, x0, 1e-8, cache.forget)


def quartic_springs(n: int, device: str = "cpu", dtype: Any = np.float64) -> Problem:
    """Σ ½kx² + ¼x⁴ from x = 1, with stiffness k from 1 to 100: for studies of size.

    It stores k alone and each callable allocates only its result, so that it fits at n = 1e8 and
    the memory measured is the solver's. Its tolerance is within reach of float32.
    """
    stiffness = place(np.linspace(1, 100, n, dtype=dtype), device, dtype)
    xp = namespace(stiffness)

    def f(x: Array) -> float:
        terms = x * x
        terms *= 0.5
        terms += stiffness
        terms *= x
        terms *= x
        return 0.5 * float(terms.sum(dtype="float64"))

    def grad(x: Array) -> Array:
        g = x * x
        g += stiffness
        g *= x
        return g

    def hvp(x: Array, v: Array) -> Array:
        h = x * x
        h *= 3
        h += stiffness
        h *= v
        return h

    return Problem(f, grad, hvp, xp.ones_like(stiffness), 1e-4)
