"""The initial state of a forecast, fitted to later observations through a chaotic model."""

import functools
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from .base import Array, PointCache, Problem

_STEP = 0.01


def _neighbours(z: Array) -> tuple[Array, Array]:
    """zᵢ₊₁ − zᵢ₋₂ and zᵢ₋₁ on a ring, whose product is the advection."""
    ring = np.concatenate([z[-2:], z, z[:1]])
    return ring[3:] - ring[:-3], ring[1:-2]


def _advance(z: Array) -> Array:
    slope, wind = _neighbours(z)
    return z + _STEP * (slope * wind - z + 8)


def _advect_back(z: Array, adjoint: Array) -> Array:
    """The transposed Jacobian of the advection, which is linear in z, times ``adjoint``."""
    slope, wind = _neighbours(z)
    carried = wind * adjoint
    return np.roll(carried, 1) - np.roll(carried, -2) + np.roll(slope * adjoint, -1)


def data_assimilation(n: int) -> Problem:
    """½‖x‖² + ½ Σₜ ‖(Hzₜ − yₜ) / 0.3‖², from 0: 4D-Var for the Lorenz-96 model.

    z₀ is the background plus x smoothed, and takes 20 Euler steps. Stations at half of the points
    report at every fifth. Products come from the tangent and second-order adjoint models.
    """
    steps, interval, noise = 20, 5, 0.3
    rng = np.random.default_rng(0)

    def correlate(x: Array) -> Array:
        return ndimage.gaussian_filter1d(x, 0.8, mode="wrap")

    def forecast(z: Array) -> list[Array]:
        states = [z]
        for _ in range(steps):
            states.append(_advance(states[-1]))
        return states

    truth = rng.normal(2, 3, n)
    for _ in range(5):
        truth = forecast(truth)[-1]
    background = truth + correlate(rng.standard_normal(n))
    precision = (rng.uniform(size=n) < 0.5) / noise**2
    observed = np.array(forecast(truth)[interval::interval])
    observed += noise * rng.standard_normal(observed.shape)

    def sweep_back(states: list[Array], misfits: Array) -> list[Array]:
        adjoint, adjoints = np.zeros(n), []
        for t in reversed(range(steps)):
            if (t + 1) % interval == 0:
                adjoint = adjoint + precision * misfits[t // interval]
            adjoints.append(adjoint)
            adjoint = adjoint + _STEP * (_advect_back(states[t], adjoint) - adjoint)
        return [adjoint, *reversed(adjoints)]

    def trajectory(x: Array) -> tuple[list[Array], Array, Callable[[], list[Array]]]:
        states = forecast(background + correlate(x))
        misfits = np.array(states[interval::interval]) - observed
        # The sweep is put off, since a rejected point never needs it.
        return states, misfits, functools.cache(lambda: sweep_back(states, misfits))

    cache = PointCache(trajectory, lambda x, shared: (shared[0], shared[2]()))

    def f(x: Array) -> float:
        misfits = cache.shared(x)[1]
        return float(0.5 * (x @ x + np.vdot(misfits, precision * misfits)))

    def grad(x: Array) -> Array:
        adjoints = cache.shared(x)[2]()
        return x + correlate(adjoints[0])

    def hvp(x: Array, v: Array) -> Array:
        states, adjoints = cache.curvature(x)
        moves = [correlate(v)]
        for state in states[:-1]:
            move = moves[-1]
            (slope, wind), (steepening, gust) = _neighbours(state), _neighbours(move)
            moves.append(move + _STEP * (steepening * wind + slope * gust - move))
        change = np.zeros(n)
        for t in reversed(range(steps)):
            if (t + 1) % interval == 0:
                change += precision * moves[t + 1]
            advected = _advect_back(states[t], change) + _advect_back(moves[t], adjoints[t + 1])
            change += _STEP * (advected - change)
        return v + correlate(change)

    return Problem(f, grad, hvp, np.zeros(n), forget=cache.forget)
