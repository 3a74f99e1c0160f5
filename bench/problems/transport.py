"""Optimal transport between two clouds of points."""

import numpy as np
from scipy.spatial.distance import cdist

from .base import Array, PointCache, Problem
from .datasets import colours


def colour_transfer(n: int) -> Problem:
    """ε Σᵢ log Σⱼ exp((xⱼ − Cᵢⱼ) / ε) − Σ x from 0: the semi-dual of entropic transport.

    C holds the squared distances between n colours from each of two photographs, and ε = 0.002.
    The Hessian is singular, since a constant may be added to x.
    """
    blur = 0.002
    cost = cdist(colours(n, "coffee"), colours(n, "astronaut"), "sqeuclidean") / blur

    def coupling(x: Array) -> tuple[float, Array, Array]:
        plan = x / blur - cost
        peaks = plan.max(axis=1, keepdims=True)
        plan -= peaks
        # Subnormal numbers would slow every product with the plan.
        np.exp(plan.clip(-100, None, out=plan), out=plan)
        totals = plan.sum(axis=1, keepdims=True)
        plan /= totals
        return blur * (peaks + np.log(totals)).sum(), plan, plan.sum(axis=0)

    cache = PointCache(coupling)

    def f(x: Array) -> float:
        return float(cache.shared(x)[0] - x.sum())

    def grad(x: Array) -> Array:
        return cache.shared(x)[2] - 1

    def hvp(x: Array, v: Array) -> Array:
        _, plan, arrivals = cache.curvature(x)
        return (arrivals * v - (plan @ v) @ plan) / blur

    return Problem(f, grad, hvp, np.zeros(n), forget=cache.forget)
