"""What ``auto`` and the default radius rule do beyond the textbook, measured in calls."""

import numpy as np
import pytest
import scipy.sparse

import trgpu
from tests.core.problems import (
    COSH,
    assert_solved,
    quadratic,
    with_spectrum,
)
from trgpu import TrustRegion

FIXED = TrustRegion(rule="fixed")


def chain(size, spread):
    """A well-conditioned tridiagonal matrix in variables whose units differ by ``spread``."""
    units = scipy.sparse.diags(spread ** np.random.default_rng(0).uniform(size=size))
    return (units @ scipy.sparse.diags([-1, 2.5, -1.0], [-1, 0, 1], (size, size)) @ units).tocsr()


def solve_chain(matrix, method, explicit=False):
    target = np.cos(np.arange(matrix.shape[0]))
    return trgpu.minimize(
        lambda x: (x - target) @ (matrix @ (x - target)) / 2,
        lambda x: matrix @ (x - target),
        lambda x, v: matrix @ v,
        np.zeros_like(target),
        hess=(lambda x: matrix) if explicit else None,
        method=method,
        rtol=1e-8,
    )


def test_auto_preconditions_badly_scaled_variables():
    adapted, plain = (solve_chain(chain(2000, 100.0), method) for method in ("auto", "gltr"))
    assert adapted.success and plain.success
    assert adapted.nhev < plain.nhev / 3


def test_auto_takes_the_diagonal_of_a_sparse_hessian():
    class Counted(scipy.sparse.csr_matrix):
        products = 0

        def __matmul__(self, v):
            Counted.products += 1
            return super().__matmul__(v)

    def products(method):
        Counted.products = 0
        assert solve_chain(Counted(chain(2000, 100.0)), method, explicit=True).success
        return Counted.products

    assert products("auto") < products("gltr") / 5


def test_auto_spends_little_where_there_is_nothing_to_precondition():
    adapted, plain = (solve_chain(chain(2000, 1.0), method) for method in ("auto", "gltr"))
    assert adapted.success and adapted.nhev <= plain.nhev + 5


def test_one_non_convex_variable_does_not_draw_the_whole_radius():
    stiffness = np.linspace(1, 100, 2000)

    def first_ratio(method):
        result = trgpu.minimize(
            lambda x: 50 * (x[0] ** 2 - 1) ** 2 + stiffness @ (x[1:] - 10) ** 2 / 2,
            lambda x: np.append(200 * x[0] * (x[0] ** 2 - 1), stiffness * (x[1:] - 10)),
            lambda x, v: np.append(200 * (3 * x[0] ** 2 - 1), stiffness) * v,
            np.append(0.3, np.full(2000, 9.93)),
            method=method,
            rtol=1e-8,
        )
        assert result.success and abs(result.x[0]) == pytest.approx(1)
        return result.history["ratio"][1]

    assert first_ratio("gltr") < -100 and first_ratio("auto") > 0


@pytest.mark.parametrize("method", ["exact", "steihaug"])
def test_steps_are_extended_where_curvature_fades(method):
    extended = COSH.solve([50.0], method=method, gtol=1e-8)
    textbook = COSH.solve([50.0], method=method, gtol=1e-8, trust_region=FIXED)
    assert_solved(extended, 0)
    assert extended.nhev < textbook.nhev / 2
    assert textbook.nfev == textbook.nit + 1
    history = extended.history
    assert (history["step_norm"][1:] <= history["radius"][:-1] * (1 + 1e-12)).all()


def test_dense_steps_are_corrected_in_a_narrow_curved_valley():
    def iterations(method):
        result = trgpu.minimize(
            lambda x: x[0] + 1e6 * (x @ x - 1) ** 2,
            lambda x: 4e6 * (x @ x - 1) * x + [1, 0],
            lambda x, v: 4e6 * ((x @ x - 1) * v + 2 * (x @ v) * x),
            [1.1, 0.1],
            method=method,
        )
        assert_solved(result, [-1, 0], 1e-5)
        return result.nit

    assert iterations("auto") < iterations("exact") / 2


@pytest.mark.parametrize("seed", range(5))
def test_a_saddle_that_the_run_never_felt_is_found(seed):
    """The run never leaves the plane y = 0, so no product of its own has seen the way down."""
    rng = np.random.default_rng(seed)
    bowl = quadratic(with_spectrum(np.logspace(0, 2, 9), rng)[0], rng.standard_normal(9))
    result = trgpu.minimize(
        lambda x: bowl.f(x[:-1]) + (x[-1] ** 2 - 1) ** 2,
        lambda x: np.append(bowl.grad(x[:-1]), 4 * x[-1] * (x[-1] ** 2 - 1)),
        lambda x, v: np.append(bowl.hvp(x[:-1], v[:-1]), (12 * x[-1] ** 2 - 4) * v[-1]),
        np.append(np.ones(9), 0.0),
        method="steihaug",
        gtol=1e-8,
    )
    assert result.success and abs(result.x[-1]) == pytest.approx(1)


@pytest.mark.parametrize("seed", range(3))
def test_a_linear_fit_from_zero_takes_one_step(seed):
    rng = np.random.default_rng(seed)
    rows, data = rng.standard_normal((20, 4)) @ rng.standard_normal((4, 4)), rng.standard_normal(20)
    fit = trgpu.least_squares(lambda x: rows @ x - data, lambda x: rows, np.zeros(4))
    assert fit.nit == 1
    assert_solved(fit, np.linalg.lstsq(rows, data, rcond=None)[0], 1e-9)
