"""Four large problems with constraints. Each objective is an integral, of a size near one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.optimize import Bounds, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

import trgpu

from .model import Array, Model, Run, by_trgpu, timed


class Large(NamedTuple):
    # With sparse matrices.
    model: Model
    # (casadi, x) ↦ (f, c)
    expressions: Callable[[Any, Any], Any]
    # Where trgpu is to have products alone: the objective's, and the constraint.
    products: tuple[Callable[..., Array], NonlinearConstraint] | None = None

    def by_trgpu(self, **options: Any) -> Run:
        model = self.model
        if self.products is None:
            return by_trgpu(model, **options)
        hvp, constraint = self.products
        return timed(
            lambda: trgpu.minimize(
                model.f, model.grad, hvp, model.x0, constraints=constraint, **options
            )
        )


def _stiffness(side: int) -> Any:
    """The five-point Laplacian, negated, for a spacing of one and zeros round the edge."""
    line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(side, side))
    return sparse.kronsum(line, line).tocsr()


def _free(n: int) -> Bounds:
    return Bounds(np.full(n, -np.inf), np.full(n, np.inf))


def _constant(casadi: Any, matrix: Any) -> Any:
    return casadi.DM(sparse.csc_matrix(matrix))


def ground_state(side: int = 300) -> Large:
    """A condensate in a trap, with a given mass and a given centre of mass."""
    t, h = np.linspace(-6, 6, side + 2, retstep=True)
    p, q = (each.ravel() for each in np.meshgrid(t[1:-1], t[1:-1]))
    area, n = h * h, side * side
    A = (
        _stiffness(side) + sparse.diags(area * (p * p + 2 * q * q + 6 * np.sin(p + q) ** 2))
    ).tocsr()
    moments, repulsion, targets = area * np.array([np.ones(n), p]), 100 * area, np.array([1, 0.5])

    def c(u: Array) -> Array:
        return moments @ (u * u)

    def jac(u: Array) -> LinearOperator:
        return LinearOperator(
            (2, n), lambda v: 2 * (moments @ (u * v)), lambda y: 2 * u * (y @ moments), dtype=float
        )

    def c_hess(u: Array, y: Array) -> LinearOperator:
        weights = 2 * y @ moments
        return LinearOperator((n, n), lambda v: weights * v, dtype=float)

    def expressions(casadi: Any, u: Any) -> Any:
        energy = casadi.dot(u, _constant(casadi, A) @ u) / 2 + repulsion / 4 * casadi.sumsqr(u * u)
        return energy, casadi.DM(moments) @ (u * u)

    model = Model(
        lambda u: u @ (A @ u) / 2 + repulsion / 4 * ((u * u) ** 2).sum(),
        lambda u: A @ u + repulsion * u * u * u,
        lambda u: A + sparse.diags(3 * repulsion * u * u),
        c,
        lambda u: sparse.csr_matrix(2 * moments * u),
        lambda u, y: sparse.diags(2 * y @ moments),
        targets,
        targets,
        _free(n),
        0.3 * np.exp(-(p * p + q * q) / 8),
    )
    constraint = NonlinearConstraint(c, targets, targets, jac, c_hess)
    return Large(model, expressions, (lambda u, v: A @ v + 3 * repulsion * u * u * v, constraint))


def monotone_surface(side: int = 150) -> Large:
    """A smooth surface through noisy data, which must rise along both axes."""
    t, n = np.linspace(0, 1, side), side * side
    truth = np.tanh(8 * (t[:, None] - 0.4)) + (t + np.sin(9 * t) / 5) * (0.5 + t[:, None])
    data = truth.ravel() + 0.2 * np.random.default_rng(0).standard_normal(n)
    step, same = sparse.diags([-1.0, 1.0], [0, 1], shape=(side - 1, side)), sparse.identity(side)
    D = sparse.vstack([sparse.kron(step, same), sparse.kron(same, step)], "csr")
    A, m, back = ((sparse.identity(n) + 2 * D.T @ D) * 20 / n).tocsr(), D.shape[0], D.T.tocsr()
    pull, rest = 20 / n * data, 10 / n * data @ data

    def expressions(casadi: Any, u: Any) -> Any:
        return casadi.dot(u, _constant(casadi, A) @ u / 2 - pull) + rest, _constant(casadi, D) @ u

    model = Model(
        lambda u: u @ (A @ u / 2 - pull) + rest,
        lambda u: A @ u - pull,
        lambda u: A,
        D.dot,
        lambda u: D,
        lambda u, y: sparse.csr_matrix((n, n)),
        np.zeros(m),
        np.full(m, np.inf),
        _free(n),
        data,
    )
    J = LinearOperator((m, n), D.dot, back.dot, dtype=float)
    nothing = LinearOperator((n, n), np.zeros_like, dtype=float)
    constraint = NonlinearConstraint(D.dot, 0, np.inf, lambda u: J, lambda u, y: nothing)
    return Large(model, expressions, (lambda u, v: A @ v, constraint))


def oscillator(steps: int = 10_000) -> Large:
    """Brings Van der Pol's oscillator to rest with a limited force, by the trapezium rule."""
    h, k = 10 / steps, steps + 1
    change = sparse.diags([-1.0, 1.0], [0, 1], shape=(steps, k), format="csr")
    mean, weights = h / 2 * abs(change), np.tile(np.r_[h / 2, np.full(steps - 1, h), h / 2], 3)

    def defects(p: Any, v: Any, u: Any, change: Any, mean: Any) -> list[Any]:
        return [change @ p - mean @ v, change @ v - mean @ ((1 - p * p) * v - p + u)]

    def jac(x: Array) -> Any:
        p, v, _ = x.reshape(3, k)
        second = [
            mean @ sparse.diags(2 * p * v + 1),
            change - mean @ sparse.diags(1 - p * p),
            -mean,
        ]
        return sparse.bmat([[change, -mean, None], second], "csr")

    def c_hess(x: Array, y: Array) -> Any:
        (p, v, _), w = x.reshape(3, k), 2 * (mean.T @ y[steps:])
        beside = np.r_[w * p, np.zeros(k)]
        return sparse.diags(
            [np.r_[w * v, np.zeros(2 * k)], beside, beside], [0, k, -k], format="csr"
        )

    def expressions(casadi: Any, x: Any) -> Any:
        parts = defects(
            x[:k], x[k : 2 * k], x[2 * k :], _constant(casadi, change), _constant(casadi, mean)
        )
        return casadi.dot(casadi.DM(weights), x * x), casadi.vertcat(*parts)

    bounds, x0 = _free(3 * k), np.zeros(3 * k)
    bounds.lb[2 * k :], bounds.ub[2 * k :] = -0.75, 1
    bounds.lb[[0, k]] = bounds.ub[[0, k]] = x0[[0, k]] = 1, 0
    model = Model(
        lambda x: weights @ (x * x),
        lambda x: 2 * weights * x,
        lambda x: sparse.diags(2 * weights, format="csr"),
        lambda x: np.concatenate(defects(*x.reshape(3, k), change, mean)),
        jac,
        c_hess,
        np.zeros(2 * steps),
        np.zeros(2 * steps),
        bounds,
        x0,
    )
    return Large(model, expressions)


def semilinear_control(side: int = 126) -> Large:
    """Steers the solution of −Δy + y³ = u towards a target, with a bounded source u."""
    t, h = np.linspace(0, 1, side + 2, retstep=True)
    m, K = side * side, _stiffness(side) / h**2
    target = np.r_[
        3 * np.outer(np.sin(2 * np.pi * t[1:-1]), np.sin(np.pi * t[1:-1])).ravel() + 1, np.zeros(m)
    ]
    weights = h * h * np.r_[np.ones(m), np.full(m, 1e-4)]

    def expressions(casadi: Any, x: Any) -> Any:
        y, u = x[:m], x[m:]
        return casadi.dot(casadi.DM(weights), (x - target) ** 2) / 2, _constant(
            casadi, K
        ) @ y + y**3 - u

    bounds = _free(2 * m)
    bounds.lb[m:], bounds.ub[m:] = -60, 100
    model = Model(
        lambda x: weights @ (x - target) ** 2 / 2,
        lambda x: weights * (x - target),
        lambda x: sparse.diags(weights, format="csr"),
        lambda x: K @ x[:m] + x[:m] * x[:m] * x[:m] - x[m:],
        lambda x: sparse.hstack([K + sparse.diags(3 * x[:m] ** 2), -sparse.identity(m)], "csr"),
        lambda x, y: sparse.diags(np.r_[6 * y * x[:m], np.zeros(m)], format="csr"),
        np.zeros(m),
        np.zeros(m),
        bounds,
        np.zeros(2 * m),
    )
    return Large(model, expressions)


PROBLEMS = {
    "ground state": ground_state,
    "monotone surface": monotone_surface,
    "oscillator": oscillator,
    "semilinear control": semilinear_control,
}
