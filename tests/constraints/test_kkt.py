"""Newton's steps on the KKT conditions: problems that need them, and what those cost."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sparse
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

import trgpu
from tests.cases.constrained import Rising, assert_is_hs71, isotonic_fit, operator, solve_hs71
from tests.cases.objectives import quietly
from trgpu._preconditioners import penalised


def test_nearly_dependent_rows_take_few_steps(sparse_library):
    problem = Rising(2000, wave=1)
    result = problem.solve("matrices")
    problem.assert_solved(result)
    assert (result.method, result.preconditioner) == ("sqp", "factorisation") and result.njev < 60


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("size", [20, 150])
def test_a_linear_programme(size, seed):
    rng = np.random.default_rng(seed)
    A, costs = rng.uniform(size=(2 * size // 3, size)), -rng.uniform(1, 2, size)
    b = A @ rng.uniform(size=size)
    given = {"bounds": (0, None), "constraints": LinearConstraint(A, -np.inf, b)}
    result = trgpu.minimize(costs.dot, lambda x: costs, None, np.zeros(size), **given)
    expected = scipy.optimize.linprog(costs, A, b)
    assert result.success and result.nit < 100
    assert_allclose(result.x, expected.x, atol=1e-6)
    assert_allclose(result.multipliers[0], -expected.ineqlin.marginals, atol=1e-5)


@pytest.mark.parametrize("has_hessian", [True, False])
@pytest.mark.parametrize("k", [50, 2000])
def test_discretised_dynamics(k, has_hessian):
    """A body moves a unit distance from rest to rest, with a force of at most 4.5.

    J has singular values of about 1/k, so a small violation would be worth a great deal.
    """
    change = sparse.diags([-1.0, 1.0], [0, 1], shape=(k, k + 1))
    mean, weights = abs(change) / (2 * k), np.r_[np.zeros(2 * k + 2), np.full(k, 1 / k)]
    J = sparse.bmat([[change, -mean, None], [None, change, -sparse.identity(k) / k]], "csr")
    upper = np.r_[np.full(2 * k + 2, np.inf), np.full(k, 4.5)]
    lower, ends = -upper, [0, k, k + 1, 2 * k + 1]
    lower[ends] = upper[ends] = 0, 1, 0, 0
    result = trgpu.minimize(
        lambda x: weights @ (x * x),
        lambda x: 2 * weights * x,
        None,
        np.zeros(3 * k + 2),
        hess=(lambda x: sparse.diags(2 * weights)) if has_hessian else None,
        bounds=(lower, upper),
        constraints=LinearConstraint(J, 0, 0),
    )
    # The force is linear in time, but for where it is at its limit.
    times = (np.arange(k) + 0.5) / k - 0.5

    def force(slope):
        return (-slope * times).clip(-4.5, 4.5)

    slope = scipy.optimize.brentq(lambda a: -force(a) @ times / k - 1, 1, 100, xtol=1e-13)
    assert result.success and result.nit < 100
    assert_allclose(result.x[-k:], force(slope), atol=1e-6)


def test_a_dense_row_that_makes_the_problem_convex(sparse_library):
    """The lowest eigenvector among those that are level in pairs. At first H is indefinite."""
    size, pairs = 400, sparse.kron(sparse.identity(200), [[1.0, -1.0]], "csr")
    A = sparse.diags([-1.0, 2, -1], [-1, 0, 1], shape=(size, size)) * size**2
    sphere = NonlinearConstraint(
        lambda x: x @ x, 1, 1, lambda x: 2 * x, lambda x, y: 2 * float(y[0]) * sparse.identity(size)
    )
    given = {"hess": lambda x: 2 * A, "constraints": [sphere, LinearConstraint(pairs, 0, 0)]}
    start = np.linspace(0, 1, size)
    result = trgpu.minimize(lambda x: x @ (A @ x), lambda x: 2 * (A @ x), None, start, **given)
    level = abs(pairs).toarray() / 2**0.5
    assert result.success and result.njev < 100
    assert_allclose(result.fun, np.linalg.eigvalsh(level @ A @ level.T)[0], rtol=1e-7)


@pytest.mark.parametrize("form", [np.asarray, operator])
def test_rows_whose_gradients_vanish_at_the_start(form):
    """Their first scales are then far too small, and their penalties vast."""
    size = 150
    target = np.linspace(-3, 3, size)
    inside = NonlinearConstraint(
        lambda x: 1e4 * x * x, -np.inf, 1e4, lambda x: form(np.diag(2e4 * x))
    )
    callables = lambda x: ((x - target) ** 2).sum(), lambda x: 2 * (x - target), lambda x, v: 2 * v
    result = trgpu.minimize(*callables, np.zeros(size), constraints=inside)
    assert result.success and result.nit < 200
    assert_allclose(result.x, target.clip(-1, 1), atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("size", [3, 12])
@pytest.mark.parametrize(
    "f", [lambda x: x @ np.log(x), lambda x: -np.sqrt(x).sum()], ids=["entropy", "root"]
)
def test_the_way_to_the_feasible_set_is_along_the_edge_of_the_domain(f, size, seed):
    start = np.random.default_rng(seed).uniform(0.02, 3, size)
    total = LinearConstraint(np.ones(size), 1, 1)
    result = trgpu.minimize(quietly(f), None, None, start, constraints=total)
    assert result.success, result.message
    assert_allclose(result.x, 1 / size, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"hess": "bfgs"}], ids=str)
def test_with_no_hessians_none_is_differenced_whole(options):
    result = solve_hs71(**options)
    assert_is_hs71(result)
    assert result.method == "sqp" and result.njev < 40

    size = 60
    weights = np.linspace(1, 2, size)
    sphere = NonlinearConstraint(lambda x: x @ x, 1, 1, lambda x: 2 * x)
    result = trgpu.minimize(
        weights.dot, lambda x: weights, None, -np.ones(size), constraints=sphere, **options
    )
    assert result.success and result.njev < 2 * size
    assert_allclose(result.x, -weights / np.linalg.norm(weights), atol=1e-7)


def test_a_minimax_problem_whose_value_is_zero():
    """Every row is then the small difference of large terms."""

    def gaps(x):
        residuals = np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
        return x[2] + np.r_[residuals, -residuals]

    def jac(x):
        rows = np.array([[-20 * x[0], 10], [-1, 0]])
        return np.c_[np.r_[rows, -rows], np.ones(4)]

    for start in ([-1.2, 1, 1], [0.5, 2, 3], [3, -1, 0]):
        above = NonlinearConstraint(gaps, 0, np.inf, jac)
        result = trgpu.minimize(
            lambda x: x[2], lambda x: [0, 0, 1.0], None, start, constraints=above
        )
        assert result.success, result.message
        assert_allclose(result.x, [1, 1, 0], atol=1e-8)


@pytest.mark.parametrize("options", [{"precond": False}, {"method": "gltr"}], ids=str)
def test_nothing_is_factorised_where_the_user_has_asked_for_products(options):
    problem = Rising(300)
    result = problem.solve("matrices", **options)
    problem.assert_solved(result)
    assert (result.method, result.preconditioner) == ("gltr", None)


@pytest.mark.parametrize("has_dense_row", [False, True])
@pytest.mark.parametrize("form", [sparse.csr_array, lambda A: A.toarray()], ids=["sparse", "dense"])
def test_a_large_fit_with_many_rows(form, has_dense_row):
    size = 300
    A = sparse.diags([1.0, 2.0], [0, -1], shape=(size + 1, size))
    A = sparse.vstack([A, *[np.ones(size)] * has_dense_row], "csr")
    b, pairs = np.cos(np.arange(A.shape[0])), sparse.kron(sparse.identity(size // 2), [[1.0, -1]])
    level = LinearConstraint(pairs, 0, 0)
    fit = trgpu.least_squares(
        lambda x: A @ x - b, lambda x: form(A), 0 * b[:size], constraints=level
    )
    assert fit.success and fit.method == "sqp" and fit.nit < 30
    assert_allclose(
        fit.x, np.linalg.lstsq(A @ abs(pairs).T.toarray(), b, rcond=None)[0].repeat(2), atol=1e-7
    )


@pytest.mark.parametrize(("most_dense", "method"), [(2000, "sqp"), (0, "gltr")])
def test_where_a_sparse_factor_does_not_fit(monkeypatch, most_dense, method):
    monkeypatch.setattr(penalised, "_MOST_ENTRIES", 500)
    monkeypatch.setattr(penalised, "_MOST_DENSE", most_dense)
    problem = Rising(300)
    rising = LinearConstraint(problem.steps, 0, np.inf)
    callables = lambda x: ((x - problem.data) ** 2).sum() / 2, lambda x: x - problem.data, None
    given = {"hess": lambda x: sparse.identity(300), "constraints": rising}
    result = trgpu.minimize(*callables, problem.data, **given)
    assert result.success and result.method == method
    assert_allclose(result.x, isotonic_fit(problem.data), atol=1e-6)


def test_a_gradient_that_is_not_finite_beside_the_solution():
    """Differences of it then have to stay on the other side."""
    size = 150

    def grad(x):
        return 2 * (x - 2) if x.max() < 1 + 1e-3 else np.nan * x

    inside = NonlinearConstraint(lambda x: x * x, -np.inf, 1, lambda x: np.diag(2 * x))
    result = trgpu.minimize(
        lambda x: ((x - 2) ** 2).sum(), grad, None, np.zeros(size), constraints=inside
    )
    assert result.success, result.message
    assert_allclose(result.x, 1, atol=1e-7)


def test_a_flat_minimum_beside_a_large_multiplier():
    """There the gradients' round-off hides the curvature from SR1 updates."""
    result = trgpu.minimize(
        lambda x: (x[0] + 1) ** 4 + (x[1] + 0.03) ** 4,
        lambda x: 4 * np.add(x, [1, 0.03]) ** 3,
        None,
        [-11.0, 7.0],
        constraints={"type": "ineq", "fun": lambda x: x[0] - 2, "jac": lambda x: [1, 0]},
        maxiter=500,
    )
    assert result.success, result.message
    assert_allclose(result.x, [2, -0.03], atol=1e-2)
