"""Problems whose unknown is a path in time: smoothing and optimal control."""

from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from .base import Array, PointCache, Problem
from .grids import laplacian, side_for


def smoother(n: int) -> Problem:
    """½ Σ ‖(zₜ₊₁ − Fzₜ) / σ‖² + Σ √(1 + (zₜ₀ − yₜ)²), from 0.

    A state zₜ is a damped position, velocity and acceleration. The noise in y has heavy tails.
    """
    steps = n // 3
    transition = np.array([[0.98, 0.1, 0.005], [0, 0.95, 0.1], [0, 0, 0.9]])
    spread = np.array([0.03, 0.05, 0.2])
    rng = np.random.default_rng(0)
    states = spread * rng.standard_normal((steps, 3))
    for t in range(1, steps):
        states[t] += transition @ states[t - 1]
    observed = states[:, 0] + rng.standard_t(3, steps)
    shocks = sparse.identity(3 * steps) - sparse.kron(sparse.eye(steps, k=-1), transition, "csr")
    precision = (shocks.T @ sparse.diags(np.tile(spread**-2, steps)) @ shocks).tocsr()

    def terms(x: Array) -> tuple[Array, ...]:
        misfit = x[::3] - observed
        return (shocks @ x).reshape(steps, 3) / spread, misfit, np.sqrt(1 + misfit * misfit)

    cache = PointCache(terms, lambda x, shared: 1 / (shared[2] * shared[2] * shared[2]))

    def f(x: Array) -> float:
        surprise, _, loss = cache.shared(x)
        return float(0.5 * np.vdot(surprise, surprise) + loss.sum())

    def grad(x: Array) -> Array:
        surprise, misfit, loss = cache.shared(x)
        g = shocks.T @ (surprise / spread).ravel()
        g[::3] += misfit / loss
        return g

    def hvp(x: Array, v: Array) -> Array:
        h = precision @ v
        h[::3] += cache.curvature(x) * v[::3]
        return h

    return Problem(f, grad, hvp, np.zeros(3 * steps), forget=cache.forget)


def optimal_control(n: int) -> Problem:
    """½‖y − r‖² + 0.005‖u‖² with |u| ≤ 1.5, from 0, where y′ = νΔy + y − y³ + u on a square.

    The state y follows a circling spot r for 40 Euler steps. Derivatives come from adjoints.
    """
    steps, dt, cost, limit = 40, 0.1, 0.01, 1.5
    side = side_for(n // steps, 2)
    linear = ((1 + dt) * sparse.identity(side**2) - dt * laplacian(side, side)).tocsr()
    ticks = np.linspace(-1, 1, side)
    centres = 0.5 * np.exp(2j * np.pi * np.arange(steps) / steps)
    distances = np.abs(np.add.outer(ticks, 1j * ticks).ravel() - centres[:, None])
    wanted = np.tanh(10 * (0.4 - distances))

    def backwards(sources: Array, damping: Array) -> Array:
        for t in reversed(range(steps - 1)):
            sources[t] += linear @ sources[t + 1] - damping[t] * sources[t + 1]
        return sources

    class Trajectory:
        def __init__(self, x: Array) -> None:
            self.states = states = dt * x.reshape(steps, -1)
            for t in range(1, steps):
                y = states[t - 1]
                states[t] += linear @ y - dt * y * y * y
            self.misfit = states - wanted

        # A value needs no adjoint, and products reuse the gradient's.
        @cached_property
        def adjoint(self) -> tuple[Array, Array]:
            damping = 3 * dt * self.states * self.states
            return damping, backwards(self.misfit.copy(), damping)

    def second_order(x: Array, path: Trajectory) -> tuple[Array, Array]:
        damping, costates = path.adjoint
        weights = np.ones_like(costates)
        weights[:-1] -= 6 * dt * path.states[:-1] * costates[1:]
        return damping, weights

    cache = PointCache(Trajectory, second_order)

    def f(x: Array) -> float:
        misfit = cache.shared(x).misfit
        return float(0.5 * (np.vdot(misfit, misfit) + cost * (x @ x)))

    def grad(x: Array) -> Array:
        return dt * cache.shared(x).adjoint[1].ravel() + cost * x

    def hvp(x: Array, v: Array) -> Array:
        damping, weights = cache.curvature(x)
        moves = dt * v.reshape(steps, -1)
        for t in range(1, steps):
            moves[t] += linear @ moves[t - 1] - damping[t - 1] * moves[t - 1]
        return dt * backwards(weights * moves, damping).ravel() + cost * v

    return Problem(f, grad, hvp, np.zeros(wanted.size), forget=cache.forget, bounds=(-limit, limit))
