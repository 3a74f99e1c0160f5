"""Problems with constraints whose solutions are known, and the KKT conditions as an oracle."""

from types import SimpleNamespace

import numpy as np
import scipy.sparse as sparse
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

import trgpu

# Problem 71 of Hock and Schittkowski, Test Examples for Nonlinear Programming Codes (1981).
HS71_START, HS71_X, HS71_F = [1.0, 5, 5, 1], [1, 4.7429996, 3.8211500, 1.3794083], 17.0140173
HS71_Y = -0.5522937, 0.1614686


def hs71_f(x):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


def hs71_grad(x):
    total = x[0] + x[1] + x[2]
    return np.array([x[3] * (total + x[0]), x[0] * x[3], x[0] * x[3] + 1, x[0] * total])


def hs71_constraints(units=(1.0, 1.0), has_jacobians=True):
    a, b = units
    jacobians = (
        (lambda x: a * x.prod() / x, lambda x: 2 * b * x) if has_jacobians else ["2-point"] * 2
    )
    return [
        NonlinearConstraint(lambda x: a * x.prod(), 25 * a, np.inf, jacobians[0]),
        NonlinearConstraint(lambda x: b * (x @ x), 40 * b, 40 * b, jacobians[1]),
    ]


def solve_hs71(f=hs71_f, grad=hs71_grad, **options):
    options = {"bounds": (1, 5), "constraints": hs71_constraints(), **options}
    return trgpu.minimize(f, grad, None, HS71_START, **options)


def assert_is_hs71(result):
    assert result.success, result.message
    assert_allclose(result.x, HS71_X, atol=1e-6)


def operator(matrix):
    return SimpleNamespace(matvec=lambda v: matrix @ v, rmatvec=lambda u: matrix.T @ u)


def isotonic_fit(data):
    """Each of its elements is a max-min of means."""
    sums, own = np.r_[0, data.cumsum()], np.arange(data.size)
    with np.errstate(all="ignore"):
        means = (sums[1:] - sums[:-1, None]) / (own - own[:, None] + 1)
    least = np.minimum.accumulate(means[:, ::-1], axis=1)[:, ::-1]
    return np.where(own >= own[:, None], least, -np.inf).max(axis=0)


class Rising:
    """The nearest non-decreasing sequence to noisy data, with a given mean square."""

    def __init__(self, size, noise=8, wave=0):
        """A wave makes runs of hundreds of active rows, which are nearly dependent."""
        self.data = np.linspace(0, 2, size) + np.random.default_rng(0).normal(0, noise / size, size)
        self.data += wave * np.sin(np.arange(size) / 100)
        self.steps = sparse.diags([-1.0, 1.0], [0, 1], shape=(size - 1, size), format="csr")

    def solve(self, form="sparse", device="cpu", **options):
        data, steps = trgpu.to_device((self.data, self.steps), device)
        size = data.size
        rising = LinearConstraint(
            self.steps.toarray() if form == "dense" else self.steps, 0, np.inf
        )
        square = NonlinearConstraint(lambda x: (x * x).mean(), 1, 1, lambda x: 2 * x / size)
        if form == "operator":
            rising = NonlinearConstraint(steps.dot, 0, np.inf, lambda x: operator(steps))
            square.jac = lambda x: operator(2 * x[None] / size)
        if form == "matrices":
            square.hess = lambda x, y: sparse.identity(size) * (2 * float(y[0]) / size)
            options["hess"] = lambda x: sparse.identity(size)
        callables = lambda x: ((x - data) ** 2).sum() / 2, lambda x: x - data, lambda x, v: 1 * v
        return trgpu.minimize(
            *callables, data, constraints=[rising, square], device=device, **options
        )

    def assert_solved(self, result):
        self.assert_has_minimiser(result)
        self.assert_has_multipliers(result)

    def assert_has_minimiser(self, result):
        """The answer is a multiple of the isotonic regression."""
        assert result.success, result.message
        fit = isotonic_fit(self.data)
        x = trgpu.to_device(result.x, "cpu")
        assert_allclose(x, fit / np.sqrt((fit * fit).mean()), atol=1e-6)

    def assert_has_multipliers(self, result):
        x, (y, z) = trgpu.to_device((result.x, result.multipliers), "cpu")
        assert_allclose(x - self.data + self.steps.T @ y + 2 * z * x / x.size, 0, atol=1e-5)
        assert (y <= 0).all()
