"""Problems of a few hundred to a few thousand variables, of many kinds. They were used in tuning.

The first six are of kinds that are in Dolan, Moré and Munson's collection COPS.
"""

import casadi
import numpy as np
import scipy.sparse as sparse
from casadi import dot, sum1, sumsqr, vertcat

from .large import Large
from .symbolic import constant, from_expressions

INF = np.inf


def _trapezium(h, states, slopes):
    pairs = zip(states, slopes, strict=True)
    return vertcat(*(z[1:] - z[:-1] - h / 2 * (d[1:] + d[:-1]) for z, d in pairs))


def _fixed(lower, upper, x0, places):
    lower[places] = upper[places] = x0[places]
    return lower, upper


def chain(k: int = 801) -> Large:
    """A chain of a given length, as heights and slopes."""
    t, h = np.linspace(0, 1, k, retstep=True)
    weights = np.r_[h / 2, np.full(k - 2, h), h / 2]

    def expressions(x):
        z, u = x[:k], x[k:]
        arcs = casadi.sqrt(1 + u * u)
        return dot(weights, z * arcs), vertcat(_trapezium(h, [z], [u]), dot(weights, arcs) - 4)

    x0 = np.r_[8 * t * (t / 2 - 0.25) + 1, 8 * (t - 0.25)]
    bounds = _fixed(np.full(2 * k, -INF), np.full(2 * k, INF), x0, [0, k - 1])
    return from_expressions(expressions, x0, (0, 0), bounds)


def electrons(k: int = 60) -> Large:
    """Charges on a sphere."""
    i, j = (each.tolist() for each in np.triu_indices(k, 1))

    def expressions(x):
        p = x.reshape((k, 3))
        return sum1(casadi.sum2((p[i, :] - p[j, :]) ** 2) ** -0.5), casadi.sum2(p * p)

    start = np.random.default_rng(0).standard_normal((3, k))
    return from_expressions(expressions, (start / np.linalg.norm(start, axis=0)).ravel(), (1, 1))


def polygon(k: int = 55) -> Large:
    """The polygon of unit diameter with the largest area, in polar coordinates."""
    i, j = (each.tolist() for each in np.triu_indices(k, 1))

    def expressions(x):
        r, angle = x[:k], x[k:]
        area = sum1(r[1:] * r[:-1] * casadi.sin(angle[1:] - angle[:-1])) / 2
        squares = r[i] ** 2 + r[j] ** 2 - 2 * r[i] * r[j] * casadi.cos(angle[i] - angle[j])
        return -area, vertcat(squares - 1, angle[:-1] - angle[1:])

    t = np.arange(1, k + 1) / k
    x0 = np.r_[4 * t * (1 - t), np.pi * t]
    bounds = _fixed(np.zeros(2 * k), np.repeat([1, np.pi], k), x0, [k - 1, 2 * k - 1])
    return from_expressions(expressions, x0, (-INF, 0), bounds)


def steering(k: int = 401) -> Large:
    """Steers a particle to a given height and velocity in the least time."""

    def expressions(x):
        p, q, v, w, u = (x[i * k : (i + 1) * k] for i in range(5))
        slopes = [v, w, 100 * casadi.cos(u), 100 * casadi.sin(u)]
        return x[-1], _trapezium(x[-1] / (k - 1), [p, q, v, w], slopes)

    t, n = np.linspace(0, 1, k), 5 * k + 1
    x0, lower, upper = (
        np.r_[0 * t, 5 * t, 45 * t, 0 * t, 0 * t, 1],
        np.full(n, -INF),
        np.full(n, INF),
    )
    lower[4 * k : -1], upper[4 * k : -1], lower[-1] = -np.pi / 2, np.pi / 2, 0
    ends = [0, k, 2 * k, 3 * k, 2 * k - 1, 3 * k - 1, 4 * k - 1]
    return from_expressions(expressions, x0, (0, 0), _fixed(lower, upper, x0, ends))


def rocket(k: int = 201) -> Large:
    """Goddard's: the thrust that takes a rocket highest."""

    def expressions(x):
        height, v, mass, thrust = (x[i * k : (i + 1) * k] for i in range(4))
        drag = 310 * v * v * casadi.exp(-500 * (height - 1))
        slopes = [v, (thrust - drag) / mass - 1 / height**2, -2 * thrust]
        return -height[-1], _trapezium(x[-1] / (k - 1), [height, v, mass], slopes)

    t = np.linspace(0, 1, k)
    x0 = np.r_[1 + 0 * t, t * (1 - t), 1 - 0.4 * t, 1.75 + 0 * t, 1]
    lower, upper = (
        np.r_[np.repeat([1, 0, 0.6, 0], k), 0],
        np.r_[np.repeat([INF, INF, 1, 3.5], k), INF],
    )
    bounds = _fixed(lower, upper, x0, [0, k, 2 * k, 3 * k - 1])
    return from_expressions(expressions, x0, (0, 0), bounds)


def catalyst(k: int = 401) -> Large:
    """The mix of two catalysts along a tubular reactor."""

    def expressions(x):
        a, b, u = (x[i * k : (i + 1) * k] for i in range(3))
        slopes = [u * (10 * b - a), u * (a - 10 * b) - (1 - u) * b]
        return a[-1] + b[-1] - 1, _trapezium(1 / (k - 1), [a, b], slopes)

    x0 = np.repeat([1.0, 0, 0], k)
    bounds = _fixed(np.repeat([-INF, -INF, 0], k), np.repeat([INF, INF, 1], k), x0, [0, k])
    return from_expressions(expressions, x0, (0, 0), bounds)


def pendulum(k: int = 1001) -> Large:
    """Swings a pendulum up with a limited torque."""

    def expressions(x):
        angle, v, u = (x[i * k : (i + 1) * k] for i in range(3))
        slopes = [v, u - casadi.sin(angle) - 0.1 * v]
        return sumsqr(u) * 10 / k, _trapezium(10 / (k - 1), [angle, v], slopes)

    x0 = np.r_[np.linspace(0, np.pi, k), np.zeros(2 * k)]
    limits = np.repeat([INF, INF, 0.7], k)
    bounds = _fixed(-limits, limits, x0, [0, k - 1, k, 2 * k - 1])
    return from_expressions(expressions, x0, (0, 0), bounds)


def linear_programme(n: int = 150) -> Large:
    rng = np.random.default_rng(0)
    A, prices = rng.uniform(size=(2 * n // 3, n)), rng.uniform(1, 2, n)
    limits = -INF, A @ rng.uniform(size=n)
    return from_expressions(lambda x: (-dot(prices, x), A @ x), np.zeros(n), limits, (0, INF))


def transport(k: int = 30) -> Large:
    """A linear programme with a redundant row."""
    rng = np.random.default_rng(0)
    sources, sinks = rng.uniform(size=(2, k, 2))
    costs = np.linalg.norm(sources[:, None] - sinks, axis=2).ravel()
    masses = rng.dirichlet(np.full(k, 5.0), 2).ravel()
    sums = constant(np.vstack([np.kron(np.eye(k), np.ones(k)), np.kron(np.ones(k), np.eye(k))]))
    x0 = np.full(k * k, 1 / k**2)
    return from_expressions(lambda x: (dot(costs, x), sums @ x), x0, (masses, masses), (0, INF))


def portfolio(n: int = 300) -> Large:
    """The greatest return for a given risk, with a limit for each sector."""
    rng = np.random.default_rng(0)
    factors, own = 0.05 * rng.standard_normal((8, n)) + 0.03, rng.uniform(0.1, 0.3, n)
    returns, sectors = rng.normal(0.05, 0.03, n), np.arange(n) % 10 == np.arange(10)[:, None]

    def expressions(x):
        risk = sumsqr(factors @ x) + sumsqr(own * x)
        return -dot(returns, x), vertcat(sum1(x), risk, constant(1.0 * sectors) @ x)

    limits = np.r_[1, -INF, np.full(10, 0.05)], np.r_[1, 0.07**2, np.full(10, 0.15)]
    return from_expressions(expressions, np.full(n, 1 / n), limits, (0, 0.05))


def margin(points: int = 1000, features: int = 20) -> Large:
    """A support vector machine, in its primal form."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((points, features))
    signed = X * np.sign(X[:, :3].sum(axis=1) + rng.standard_normal(points))[:, None]

    def expressions(x):
        w, slacks = x[:features], x[features:]
        return sumsqr(w) / 2 + sum1(slacks), signed @ w + slacks

    bounds = np.r_[np.full(features, -INF), np.zeros(points)], INF
    return from_expressions(expressions, np.zeros(features + points), (1, INF), bounds)


def entropy(n: int = 5000) -> Large:
    """The distribution of greatest entropy with six given moments."""
    t = np.linspace(-1, 1, n)
    moments, truth = t ** np.arange(6)[:, None], np.exp(-8 * (t - 0.4) ** 2) + 0.3 * (t < -0.2)
    given = moments @ truth / truth.sum()

    def expressions(p):
        return dot(p, casadi.log(p)), moments @ p

    return from_expressions(expressions, np.full(n, 1 / n), (given, given), (1e-12, INF))


def _shaped_sequence(n: int, order: int) -> Large:
    t = np.linspace(-1, 1, n)
    data = (t * t if order == 2 else t + np.sin(6 * t) / 2) + np.random.default_rng(0).normal(
        0, 0.1, n
    )

    def expressions(x):
        return sumsqr(x - data) * 50 / n, casadi.diff(x, order)

    return from_expressions(expressions, data, (0, INF))


def monotone_sequence(n: int = 2000) -> Large:
    return _shaped_sequence(n, 1)


def convex_sequence(n: int = 1000) -> Large:
    return _shaped_sequence(n, 2)


def heating(side: int = 50) -> Large:
    """A source that brings a plate near a temperature, which it may not pass by much anywhere."""
    m, line = side * side, sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(side, side))
    K = constant(sparse.kronsum(line, line) * (side + 1) ** 2)

    def expressions(x):
        y, u = x[:m], x[m:]
        return (sumsqr(y - 1) + 1e-3 * sumsqr(u)) / m, K @ y + casadi.exp(y) - u

    bounds = np.repeat([-INF, 0], m), np.repeat([0.8, 25], m)
    return from_expressions(expressions, np.zeros(2 * m), (0, 0), bounds)


def torsion(side: int = 40) -> Large:
    """An elastic-plastic bar, whose stress function has a slope of at most one."""
    h, step = 1 / (side + 1), sparse.diags([1.0, -1.0], [0, -1], shape=(side + 1, side))
    same = sparse.eye(side + 1, side)
    across, along = constant(sparse.kron(step, same) / h), constant(sparse.kron(same, step) / h)

    def expressions(u):
        squares = (across @ u) ** 2 + (along @ u) ** 2
        return h * h * (sum1(squares) / 2 - 6 * sum1(u)), squares

    return from_expressions(expressions, np.zeros(side * side), (-INF, 1))


def links(k: int = 200) -> Large:
    """A chain of rigid links, which starts as a shallow V."""

    def expressions(x):
        p, q = vertcat(0, x[:k], 1), vertcat(0, x[k:], 0)
        return sum1(q) / k, (casadi.diff(p) ** 2 + casadi.diff(q) ** 2) * (k + 1) ** 2

    t = np.linspace(0, 1, k + 2)[1:-1]
    return from_expressions(expressions, np.r_[t, abs(t - 0.5) - 0.5], (4, 4))


def packing(k: int = 60) -> Large:
    """Points in a square, as far apart as they can be."""
    i, j = (each.tolist() for each in np.triu_indices(k, 1))

    def expressions(x):
        p = x[:-1].reshape((k, 2))
        return -x[-1], casadi.sum2((p[i, :] - p[j, :]) ** 2) - x[-1] ** 2

    x0 = np.r_[np.random.default_rng(0).uniform(size=2 * k), 0.01]
    return from_expressions(expressions, x0, (0, INF), (0, 1))


PROBLEMS = {
    each.__name__.replace("_", " "): each
    for each in (
        *(chain, electrons, polygon, steering, rocket, catalyst, pendulum, linear_programme),
        *(transport, portfolio, margin, entropy, monotone_sequence, convex_sequence, heating),
        *(torsion, links, packing),
    )
}
