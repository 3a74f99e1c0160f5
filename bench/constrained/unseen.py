"""Problems of 150 to 20,000 variables, from many fields. They are held out from tuning."""

import casadi
import numpy as np
import scipy.sparse as sparse
from casadi import dot, sum1, sumsqr, vertcat
from scipy.spatial import Delaunay

from .large import Large
from .symbolic import constant, from_expressions

INF = np.inf


def _slopes(side: int) -> tuple[sparse.spmatrix, sparse.spmatrix]:
    """Forward differences along each axis of a square grid, one for each cell."""
    first, second = sparse.eye(side - 1, side), sparse.eye(side - 1, side, 1)
    return sparse.kron(second - first, first), sparse.kron(first, second - first)


def _network(places: np.ndarray) -> tuple[sparse.spmatrix, sparse.spmatrix, np.ndarray]:
    """Links between neighbours: matrices that pick each link's two ends, and the lengths."""
    triangles = np.sort(Delaunay(places).simplices, axis=1)
    i, j = np.unique(triangles[:, [0, 1, 1, 2, 0, 2]].reshape(-1, 2), axis=0).T
    nodes = sparse.eye(len(places), format="csr")
    return nodes[i], nodes[j], np.linalg.norm(places[i] - places[j], axis=1)


def mixture(n: int = 150, samples: int = 600) -> Large:
    """The most likely distribution of effects on a grid, from measurements with known errors."""
    rng = np.random.default_rng(1)
    effects = rng.choice([-2.0, 0, 3], samples, p=[0.2, 0.5, 0.3]) + rng.normal(0, 0.5, samples)
    errors = rng.uniform(0.5, 1.2, (samples, 1))
    data = rng.normal(effects[:, None], errors)
    scores = (data - np.linspace(data.min(), data.max(), n)) / errors
    densities = casadi.DM(np.exp(-(scores**2) / 2) / errors / np.sqrt(2 * np.pi))

    def expressions(weights):
        return -sum1(casadi.log(densities @ weights)), sum1(weights)

    return from_expressions(expressions, np.full(n, 1 / n), (1, 1), (0, 1))


def fair_classifier(n: int = 160, samples: int = 1000) -> Large:
    """Logistic regression in which each group's mean prediction is near that of the whole."""
    rng = np.random.default_rng(2)
    groups = rng.integers(5, size=samples)
    X = rng.standard_normal((samples, n)) + rng.normal(0, 0.3, (5, n))[groups]
    X[:, 0] = 1
    labels = rng.uniform(size=samples) < 1 / (1 + np.exp(-X @ rng.normal(0, 0.15, n)))
    members = groups == np.arange(5)[:, None]
    gaps = casadi.DM(members / members.sum(axis=1, keepdims=True) - 1 / samples)
    X = casadi.DM(X)

    def expressions(w):
        scores = X @ w
        loss = sum1(casadi.log1p(casadi.exp(scores)) - 1.0 * labels * scores) / samples
        return loss + 0.005 * sumsqr(w[1:]), gaps @ (1 / (1 + casadi.exp(-scores)))

    return from_expressions(expressions, np.zeros(n), (-0.02, 0.02))


def volatility(days: int = 1000) -> Large:
    """A stationary GARCH(1, 1) model of returns in per cent, with each day's variance unknown."""
    rng, returns, variance = np.random.default_rng(3), np.zeros(days), 1.5
    for day in range(days):
        returns[day] = rng.normal(0.04, np.sqrt(variance))
        variance = 0.06 + 0.1 * (returns[day] - 0.04) ** 2 + 0.86 * variance
    spread = returns.var()

    def expressions(x):
        mean, floor, reaction, memory, h = x[0], x[1], x[2], x[3], x[4:]
        squares = (returns - mean) ** 2
        recursion = h - vertcat(spread, floor + reaction * squares[:-1] + memory * h[:-1])
        return sum1(casadi.log(h) + squares / h) / 2, vertcat(recursion, reaction + memory)

    x0 = np.r_[returns.mean(), 0.15 * spread, 0.05, 0.8, np.full(days, spread)]
    limits = np.r_[np.zeros(days), -INF], np.r_[np.zeros(days), 0.999]
    lower = np.r_[-INF, 1e-6, 0, 0, np.full(days, 1e-6)]
    return from_expressions(expressions, x0, limits, (lower, INF))


def denoising(side: int = 64) -> Large:
    """The image of least smoothed total variation that is within the noise of a photograph."""
    p, q = np.meshgrid(*2 * [np.linspace(-1, 1, side)])
    truth = 0.1 * (1 + p) + 0.7 * (np.hypot(p + 0.3, q + 0.3) < 0.45)
    truth += 0.4 * ((abs(p - 0.5) < 0.3) & (abs(q - 0.4) < 0.4))
    data = truth.ravel() + np.random.default_rng(4).normal(0, 0.08, side * side)
    across, along = map(constant, _slopes(side))

    def expressions(u):
        variation = sum1(casadi.sqrt((across @ u) ** 2 + (along @ u) ** 2 + 0.02**2))
        return variation, sumsqr(u - data)

    return from_expressions(expressions, data.clip(0, 1), (-INF, data.size * 0.08**2), (0, 1))


def radiotherapy(side: int = 36, beams: int = 9, rays: int = 20) -> Large:
    """Intensities that give a tumour its dose in grays, and spare the organ that it curls round."""
    p, q = (each.ravel() for each in np.meshgrid(*2 * [np.linspace(-10, 10, side)]))
    p, q = p[np.hypot(p, q) < 10], q[np.hypot(p, q) < 10]
    columns = []
    for angle in 2 * np.pi * np.arange(beams) / beams:
        aside = p * np.cos(angle) + q * np.sin(angle)
        depth = np.sqrt(100 - aside**2) + q * np.cos(angle) - p * np.sin(angle)
        for offset in np.linspace(-5.5, 5.5, rays):
            columns.append(np.exp(-0.05 * depth - ((aside - offset) / 0.4) ** 2 / 2))
    doses, radius = np.array(columns).T, np.hypot(p, q)
    doses[doses < 1e-3] = 0
    inside, spared = (radius > 2.5) & (radius < 5) & (q > -1), radius < 1.5
    tumour, organ, rest = (constant(doses[each]) for each in (inside, spared, ~inside))

    def expressions(x):
        harm = sumsqr(rest @ x) / rest.shape[0] + sumsqr(tumour @ x - 60) / tumour.shape[0]
        return harm, vertcat(tumour @ x, organ @ x)

    counts = inside.sum(), spared.sum()
    limits = np.repeat([57, -INF], counts), np.repeat([64, 25], counts)
    return from_expressions(expressions, np.full(beams * rays, 5.0), limits, (0, INF))


def shortfall(assets: int = 40, scenarios: int = 800) -> Large:
    """The holdings whose worst twentieth of months lose least, after the cost of trading."""
    rng = np.random.default_rng(5)
    betas = rng.uniform(0.4, 1.5, assets)
    returns = 0.004 + 0.005 * betas + 0.03 * rng.standard_t(5, (scenarios, 1)) * betas
    returns += rng.standard_t(5, (scenarios, assets)) * rng.uniform(0.02, 0.06, assets)
    held, means = np.full(assets, 1 / assets), returns.mean(axis=0)

    def expressions(x):
        w, level, excess = x[:assets], x[assets], x[assets + 1 :]
        risk = level + sum1(excess) / (0.05 * scenarios)
        rows = vertcat(sum1(w), dot(means, w), returns @ w + level + excess)
        return risk + 0.05 * sumsqr(w - held), rows

    limits = np.r_[1, means.mean(), np.zeros(scenarios)], np.r_[1, np.full(scenarios + 1, INF)]
    counts = assets, 1, scenarios
    bounds = np.repeat([0, -INF, 0], counts), np.repeat([0.1, INF, INF], counts)
    return from_expressions(expressions, np.r_[held, np.zeros(scenarios + 1)], limits, bounds)


def growth(quarters: int = 240) -> Large:
    """Ramsey's planner chooses consumption, work and an investment that cannot be undone."""
    k, t = quarters, np.arange(quarters)
    productivity, discounts = 1.003**t * (1 - 0.1 * ((t >= 60) & (t < 72))), 0.99**t

    def expressions(x):
        consumed, hours, invested, capital = (x[i * k : (i + 1) * k] for i in range(4))
        before = vertcat(5, capital[:-1])
        output = productivity * before**0.36 * hours**0.64
        welfare = dot(discounts, casadi.log(consumed) + 1.8 * casadi.log(1 - hours))
        rows = vertcat(output - consumed - invested, capital - 0.975 * before - invested)
        return -welfare, rows

    lower, upper = np.repeat([1e-3, 0.01, 0, 0.1], k), np.repeat([INF, 0.99, INF, INF], k)
    lower[-1] = 20
    x0 = np.r_[np.repeat([0.8, 0.33, 0.3], k), np.linspace(5, 20, k)]
    return from_expressions(expressions, x0, (0, 0), (lower, upper))


def cantilever(k: int = 250) -> Large:
    """The lightest stepped beam in centimetres, with limits on stress, shape and the tip's sag."""
    load, modulus, ends = 5e4, 2e7, np.linspace(500, 0, k + 1)
    compliances = -load * np.diff(ends**3) / (3 * modulus)

    def expressions(x):
        width, height = x[:k], x[k:]
        stresses = 6 * load * ends[:-1] / (width * height**2)
        sag = sum1(12 * compliances / (width * height**3))
        rows = vertcat(stresses / 14_000 - 1, height - 20 * width, sag / 2.5 - 1)
        return 7.85e-3 * 500 / k * dot(width, height), rows

    bounds = np.repeat([1, 5], k), np.repeat([10, 100], k)
    return from_expressions(expressions, np.repeat([5.0, 40], k), (-INF, 0), bounds)


def antenna(k: int = 80) -> Large:
    """Complex weights of least norm for an uneven array, with unit gain and low side lobes."""
    places = 0.45 * (np.arange(k) - (k - 1) / 2) + np.random.default_rng(6).uniform(-0.1, 0.1, k)
    angles = np.linspace(-90, 90, 361)
    angles = np.r_[15, angles[abs(angles - 15) >= 2.5]]
    phases = 2 * np.pi * np.outer(np.sin(np.radians(angles)), places)
    real = casadi.DM(np.c_[np.cos(phases), -np.sin(phases)])
    imaginary = casadi.DM(np.c_[np.sin(phases), np.cos(phases)])

    def expressions(w):
        a, b = real @ w, imaginary @ w
        return k * sumsqr(w), vertcat(a[0], b[0], a[1:] ** 2 + b[1:] ** 2)

    counts = 1, 1, angles.size - 1
    limits = np.repeat([1, 0, -INF], counts), np.repeat([1, 0, 10 ** (-25 / 10)], counts)
    return from_expressions(expressions, np.r_[np.cos(phases[0]), -np.sin(phases[0])] / k, limits)


def stirred_tank(k: int = 300, minutes: float = 6) -> Large:
    """Takes an exothermic reactor to its unstable set point, by a coolant that changes slowly."""
    h = minutes / k

    def expressions(x):
        amount, kelvin, coolant = (x[i * k : (i + 1) * k] for i in range(3))
        rate = 7.2e10 * casadi.exp(-8750 / kelvin) * amount
        warming = 350 - kelvin + 209.2 * rate + 2.092 * (coolant - kelvin)
        cost = 100 * sumsqr(amount - 0.5) + 0.1 * sumsqr(kelvin - 350)
        return h * (cost + 0.01 * sumsqr(coolant - 300)), vertcat(
            casadi.diff(vertcat(0.877, amount)) - h * (1 - amount - rate),
            casadi.diff(vertcat(324.5, kelvin)) - h * warming,
            casadi.diff(vertcat(300, coolant)) / h,
        )

    limits = np.repeat([0, 0, -60], k), np.repeat([0, 0, 60], k)
    bounds = np.repeat([0, 280, 270], k), np.repeat([1, 355, 330], k)
    return from_expressions(expressions, np.repeat([0.877, 324.5, 300], k), limits, bounds)


def racing_line(k: int = 400) -> Large:
    """The quickest lap of a circuit ten metres wide, for a car with limited grip and power."""
    h, turn = 2000 / k, 2 * np.pi * np.arange(k) / k
    bend = 2 * np.pi / 2000 * (1 + 2.5 * np.cos(2 * turn) + 4 * np.sin(6 * turn))

    def expressions(x):
        offset, heading, v, push, swerve = (x[i * k : (i + 1) * k] for i in range(5))
        pace = (1 - bend * offset) / (v * casadi.cos(heading))
        slopes = v * casadi.sin(heading) * pace, swerve / v * pace - bend
        slopes += ((push - 6e-4 * v * v) * pace,)
        gaps = [
            casadi.diff(vertcat(z, z[0])) - h / 2 * (d + vertcat(d[1:], d[0]))
            for z, d in zip((offset, heading, v), slopes, strict=True)
        ]
        jerks = sumsqr(casadi.diff(push)) + sumsqr(casadi.diff(swerve))
        return h * sum1(pace) + 1e-3 * jerks, vertcat(*gaps, push**2 + swerve**2, push * v)

    limits = np.repeat([0, 0, 0, -INF, -INF], k), np.repeat([0, 0, 0, 11**2, 220], k)
    bounds = np.repeat([-5, -1, 5, -INF, -INF], k), np.repeat([5, 1, 90, INF, INF], k)
    x0 = np.r_[np.repeat([0, 0, 15, 0], k), 15**2 * bend]
    return from_expressions(expressions, x0, limits, bounds)


def power_flow(buses: int = 300) -> Large:
    """The cheapest dispatch of an alternating-current grid, per unit and from a flat start."""
    rng, plants = np.random.default_rng(7), buses // 5
    tails, heads, lengths = _network(rng.uniform(size=(buses, 2)))
    admittances = 1 / ((0.2 + 1j) * (0.02 + lengths))
    g, b, tails, heads = admittances.real, admittances.imag, constant(tails), constant(heads)
    demand, capacity = rng.uniform(0.1, 0.6, buses), rng.uniform(1.5, 4, plants)
    linear, quadratic = rng.uniform(1.5, 4, plants), rng.uniform(0.05, 0.4, plants)
    sites = constant(sparse.eye(buses, plants))

    def expressions(x):
        angle, v, p, q = casadi.vertsplit(x, np.cumsum([0, buses, buses, plants, plants]).tolist())
        active, reactive, loads = sites @ p - demand, sites @ q - 0.3 * demand, []
        for near, far in (tails, heads), (heads, tails):
            gap, product = (near - far) @ angle, (near @ v) * (far @ v)
            along, across = (near @ v) ** 2 - product * casadi.cos(gap), product * casadi.sin(gap)
            P, Q = g * along - b * across, -b * along - g * across
            active, reactive = active - near.T @ P, reactive - near.T @ Q
            loads.append(P * P + Q * Q)
        return dot(linear, p) + dot(quadratic, p * p), vertcat(active, reactive, *loads)

    counts = 2 * buses, 2 * lengths.size
    limits = np.repeat([0, -INF], counts), np.repeat([0, 0.7**2], counts)
    lower = np.r_[0, np.full(buses - 1, -INF), np.full(buses, 0.94), 0.1 * capacity, -capacity / 2]
    upper = np.r_[0, np.full(buses - 1, INF), np.full(buses, 1.06), capacity, capacity / 2]
    x0 = np.r_[np.repeat([0, 1], buses), capacity / 2, np.zeros(plants)]
    return from_expressions(expressions, x0, limits, (lower, upper))


def water_mains(junctions: int = 5000) -> Large:
    """Flows in litres a second through a city's pipes, by least Hazen-Williams content."""
    rng, works = np.random.default_rng(8), 25
    tails, heads, metres = _network(rng.uniform(0, 10_000, (junctions, 2)))
    diameters = rng.choice([0.1, 0.15, 0.2, 0.3], metres.size)
    resistances = 10.67 * metres / (130**1.852 * diameters**4.87) * 1e-3**1.852
    demand, lifts = rng.uniform(0.1, 0.9, junctions), rng.uniform(0, 3, works)
    balance = constant(sparse.hstack([(heads - tails).T, sparse.eye(junctions, works)]))

    def expressions(x):
        flows, supplies = x[:-works], x[-works:]
        content = dot(resistances, (flows**2 + 0.01) ** 1.426) / 2.852
        return content + dot(lifts, supplies), balance @ x

    counts = metres.size, works
    bounds = np.repeat([-INF, 0], counts), np.repeat([INF, 150], counts)
    x0 = np.repeat([0, demand.sum() / works], counts)
    return from_expressions(expressions, x0, (demand, demand), bounds)


def puddle(side: int = 61) -> Large:
    """A given volume of water on a tilted square pad, pinned at the rim, in millimetres."""
    t, h = np.linspace(0, 8, side, retstep=True)
    inner = sparse.kron(*2 * [sparse.eye(side, side - 2, -1)])
    across, along = (constant(each @ inner / h) for each in _slopes(side))
    uphill, tilt = np.repeat(t[1:-1], side - 2), np.radians(15)

    def expressions(z):
        area = sum1(casadi.sqrt(1 + (across @ z) ** 2 + (along @ z) ** 2))
        weight = np.cos(tilt) * sumsqr(z) / 2 + np.sin(tilt) * dot(uphill, z)
        return h * h * (area + weight / 2.7**2), h * h * sum1(z)

    return from_expressions(expressions, np.ones(uphill.size), (55, 55))


PROBLEMS = {
    each.__name__.replace("_", " "): each
    for each in (
        *(mixture, fair_classifier, volatility, denoising, radiotherapy, shortfall, growth),
        *(cantilever, antenna, stirred_tank, racing_line, power_flow, water_mains, puddle),
    )
}
