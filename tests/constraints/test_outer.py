"""Constrained solves, against known solutions and the KKT conditions."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sparse
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

import trgpu
from tests.cases.constrained import (
    HS71_F,
    HS71_Y,
    Rising,
    assert_is_hs71,
    hs71_constraints,
    hs71_f,
    hs71_grad,
    solve_hs71,
)
from tests.cases.objectives import quietly
from trgpu import Status


@pytest.mark.parametrize("has_derivatives", [True, False])
@pytest.mark.parametrize(
    ("unit", "units"), [(1, (1, 1)), (1e-12, (1e9, 1e-9)), (1e12, (1e-12, 1)), (3, (1e12, 1e12))]
)
def test_any_units_of_f_and_of_each_row(unit, units, has_derivatives):
    grad = (lambda x: unit * hs71_grad(x)) if has_derivatives else None
    constraints = hs71_constraints(units, has_derivatives)
    result = solve_hs71(lambda x: unit * hs71_f(x), grad, constraints=constraints)
    assert_is_hs71(result)
    assert_allclose(result.fun, unit * HS71_F, rtol=1e-7)
    assert_allclose(np.concatenate(result.multipliers) * units / unit, HS71_Y, rtol=1e-5)
    assert result.constr_violation < 1e-7 * max(units) and result.hess_inv is None


@pytest.mark.parametrize(
    "options",
    [
        *({"method": name} for name in ("steihaug", "gltr", "subspace", "exact", "dogleg")),
        *({"hess": name} for name in ("bfgs", "sr1", "l-bfgs")),
        {"scale": [1, 2, 3, 4]},
        {"precond": False},
        {"precond": lambda x, r: r},
        {"gtol": 1e-8},
        {"rtol": 1e-9},
        {"ftol": 1e-14},
        {"trust_region": trgpu.TrustRegion(max_radius=0.1)},
    ],
    ids=lambda options: "-".join(
        f"{k}{v if isinstance(v, str) else ''}" for k, v in options.items()
    ),
)
def test_with_other_options(options):
    result = solve_hs71(**options)
    assert_is_hs71(result)
    if "trust_region" in options:
        assert result.history["step_norm"].max() <= 0.1 * (1 + 1e-9)


@pytest.mark.parametrize("form", ["dense", "sparse", "operator", "matrices"])
@pytest.mark.parametrize("size", [30, 300])
def test_every_form_of_jacobian(form, size, device):
    problem = Rising(size)
    problem.assert_solved(problem.solve(form, device))


def test_a_few_rows_leave_a_large_sparse_hessian_to_the_learned_preconditioners():
    size = 3000
    A = sparse.diags([-1.0, 2, -1], [-1, 0, 1], shape=(size, size), format="csr")
    callables = lambda x: x @ (A @ x) / 2, A.dot, None
    given = {"hess": lambda x: A, "constraints": LinearConstraint(np.ones(size), 1, 1)}
    result = trgpu.minimize(*callables, np.zeros(size), **given)
    parabola = np.arange(1, size + 1) * np.arange(size, 0, -1)
    assert result.success and (result.method, result.preconditioner) == ("gltr", "band")
    assert_allclose(result.x, parabola / parabola.sum(), rtol=1e-5)


@pytest.mark.xfail(strict=True, reason="with no matrix, each step finds few of the active rows")
def test_nearly_dependent_rows_take_few_steps_from_products_alone():
    problem = Rising(2000, wave=1)
    problem.assert_has_minimiser(problem.solve("operator", maxiter=200))


@pytest.mark.parametrize("seed", range(40))
def test_a_random_problem_with_a_planted_solution(seed):
    """It is convex, with equalities, ranges, bounds, idle and redundant rows, from far away."""
    rng = np.random.default_rng(seed)
    n = int(rng.choice([2, 5, 20, 130]))
    m, x = int(rng.integers(1, n // 2 + 2)), rng.standard_normal(n)
    A, y = rng.standard_normal((m, n)), rng.standard_normal(m) * (rng.uniform(size=m) < 0.7)
    is_equality = rng.uniform(size=m) < 0.3
    lower = A @ x - np.where(is_equality | (y < 0), 0, rng.choice([0.5, np.inf], m))
    upper = A @ x + np.where(is_equality | (y > 0), 0, rng.choice([0.5, np.inf], m))
    push, centre, ball = (
        rng.uniform(size=n) * (rng.uniform(size=n) < 0.1),
        rng.standard_normal(n),
        rng.uniform(),
    )
    slope = push - A.T @ y - 2 * ball * (x - centre)
    units, unit = 10 ** rng.uniform(-6, 6, m), 10 ** rng.uniform(-6, 6)
    linear = LinearConstraint(units[:, None] * A, units * lower, units * upper)
    radius = ((x - centre) ** 2).sum()
    inside = NonlinearConstraint(
        lambda z: ((z - centre) ** 2).sum(), 0, radius, lambda z: 2 * (z - centre)
    )
    low, calls = np.where(push > 0, x, -np.inf), []

    def f(z):
        calls.append((z >= low).all())
        return unit * (np.sqrt(1 + (z - x) ** 2).sum() + (z - x) @ (z - x) + slope @ z)

    def grad(z):
        return unit * ((z - x) / np.sqrt(1 + (z - x) ** 2) + 2 * (z - x) + slope)

    constraints, start = [linear, inside, *[linear] * (seed % 2)], 10 * rng.standard_normal(n)
    result = trgpu.minimize(f, grad, None, start, bounds=(low, None), constraints=constraints)
    assert result.success and all(calls), result.message
    assert_allclose(result.x, x, atol=1e-6)


def squares(x):
    return x @ x


def test_constraints_that_are_all_idle():
    result = trgpu.minimize(
        squares, None, None, [3.0, 4], constraints=LinearConstraint([1, 1], -1, 9)
    )
    assert result.success and not result.multipliers[0].any() and result.constr_violation == 0
    assert_allclose(result.x, 0, atol=1e-8)


def test_a_start_where_every_gradient_vanishes():
    circle = NonlinearConstraint(squares, 1, 1, lambda x: 2 * x)
    result = trgpu.minimize(
        lambda x: x @ (x * [1, 2, 3]), None, None, np.zeros(3), constraints=circle
    )
    assert result.success
    assert_allclose([*abs(result.x), *result.multipliers[0]], [1, 0, 0, -1], atol=1e-6)


def test_a_constrained_maximum_is_left():
    circle = NonlinearConstraint(squares, 1, 1, lambda x: 2 * x)
    result = trgpu.minimize(lambda x: x[0], lambda x: [1.0, 0], None, [1.0, 0], constraints=circle)
    assert_allclose(result.x, [-1, 0], atol=1e-7)


def test_with_no_objective_it_finds_a_feasible_point():
    result = solve_hs71(lambda x: 0.0, np.zeros_like)
    assert result.success and result.constr_violation < 1e-7


@pytest.mark.parametrize("size", [2, 200])
@pytest.mark.parametrize("power", [2, 4, 8])
def test_an_f_that_is_unbounded_outside_the_feasible_set(size, power):
    ball = NonlinearConstraint(np.positive, -1, 1, lambda x: np.eye(size))
    callables = quietly(lambda x: -(x**power).sum()), quietly(lambda x: -power * x ** (power - 1))
    result = trgpu.minimize(*callables, None, np.linspace(0.3, 0.9, size), constraints=ball)
    assert result.success, result.message
    assert_allclose(abs(result.x), 1, atol=1e-7)


def test_an_f_that_is_unbounded_inside_it():
    line = LinearConstraint([1, -1], 1, 1)
    result = trgpu.minimize(np.sum, np.ones_like, None, [0.0, 0], constraints=line)
    assert result.status is Status.UNBOUNDED


@pytest.mark.parametrize("size", [2, 150])
def test_an_f_that_is_unbounded_only_where_nothing_is_feasible(size):
    """It falls without limit at a fixed violation, which a vast x hides in round-off."""
    apart = LinearConstraint(np.tile(np.r_[1, -1, np.zeros(size - 2)], (2, 1)), [0, 1], [0, 1])
    result = trgpu.minimize(np.sum, np.ones_like, None, np.zeros(size), constraints=apart)
    assert result.status is Status.INFEASIBLE
    assert_allclose(result.constr_violation, 0.5, rtol=1e-5)


def test_a_violation_that_is_least_only_at_infinity():
    never = NonlinearConstraint(np.exp, -np.inf, -1)
    result = trgpu.minimize(squares, None, None, [1.0], constraints=never)
    assert result.status is Status.INFEASIBLE
    assert_allclose(result.constr_violation, 1, rtol=1e-5)


def test_a_variable_whose_differences_are_lost_in_a_large_f():
    def f(x):
        return 1e6 + (x[0] - 3) ** 2 + 0.01 * np.sqrt(1 + (x[1] / 1e6 - 0.3) ** 2)

    result = trgpu.minimize(f, None, None, [0, 0.01], constraints=LinearConstraint([1, 0], 1, 1))
    assert result.success
    assert_allclose(result.x, [1, 3e5], rtol=0.01)


def test_an_f_that_is_not_defined_everywhere():
    entropy = quietly(lambda x: x @ np.log(x))
    result = trgpu.minimize(
        entropy, None, None, [3.0, 0.1, 1], constraints=LinearConstraint([1, 1, 1], 1, 1)
    )
    assert_allclose(result.x, 1 / 3, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"gtol": 1e-2}, {"ctol": 1e-3}], ids=str)
@pytest.mark.parametrize("size", [2, 150])
def test_constraints_that_cannot_be_met_end_where_they_are_violated_least(size, options):
    rows = np.eye(size)[[1, 0, 0, 0]]
    constraints = [
        LinearConstraint(rows[:1], 5, 5),
        LinearConstraint(rows[1:], [0, -9, 3], [0, 0, 9]),
    ]
    result = trgpu.minimize(
        squares, lambda x: 2 * x, None, np.ones(size), constraints=constraints, **options
    )
    assert result.status is Status.INFEASIBLE and not result.success
    assert_allclose(result.x[:2], [1, 5], atol=1e-2 if "gtol" in options else 1e-6)
    assert "row 2 of constraints[1]" in result.message
    assert_allclose(result.constr_violation, 2, rtol=1e-2)


@pytest.mark.parametrize("options", [{}, {"second_order": False}], ids=str)
@pytest.mark.parametrize("size", [2, 300])
def test_a_saddle_of_the_violation_is_not_infeasibility(size, options):
    """Nothing but curvature leads off the axis of x[0], on which no point is feasible."""
    signs = np.r_[-1, np.ones(size - 1)]
    hyperboloid = NonlinearConstraint(lambda x: signs @ (x * x), 1, 1, lambda x: 2 * signs * x)
    start = np.eye(size)[0]
    result = trgpu.minimize(
        lambda x: x @ x, lambda x: 2 * x, None, start, constraints=hyperboloid, **options
    )
    assert result.success, result.message
    assert_allclose(result.fun, 1, rtol=1e-6)


def test_a_constraint_that_the_bounds_forbid():
    circle = NonlinearConstraint(squares, 9, 9)
    result = trgpu.minimize(np.sum, None, None, [0.5, 0.2], bounds=(0, 1), constraints=circle)
    assert result.status is Status.INFEASIBLE
    assert_allclose(result.x, 1)


def test_ctol_is_the_largest_violation():
    problem = Rising(300)
    loose, tight = (problem.solve(ctol=ctol) for ctol in (1e-3, 1e-12))
    assert loose.success and tight.success and loose.products < tight.products
    assert 1e-12 < loose.constr_violation <= 1e-3 and tight.constr_violation <= 1e-12


def test_a_ctol_beyond_round_off_is_no_success_and_no_infeasibility():
    root = NonlinearConstraint(squares, 2, 2, lambda x: 2 * x)
    result = trgpu.minimize(np.sum, np.ones_like, None, [1.0], constraints=root, ctol=1e-30)
    assert result.status is Status.PRECISION_LIMIT
    assert_allclose(abs(result.x), 2**0.5)


def test_in_float32():
    circle = NonlinearConstraint(squares, 2, 2, lambda x: 2 * x)
    for size in (2, 200):
        result = trgpu.minimize(
            np.sum, np.ones_like, None, np.linspace(-1, 0, size, dtype="f"), constraints=circle
        )
        assert result.success and result.x.dtype == result.multipliers[0].dtype == np.float32
        assert_allclose(result.x, -((2 / size) ** 0.5), atol=1e-3)


@pytest.mark.parametrize("size", [30, 300])
@pytest.mark.parametrize("form", ["sparse", "operator"])
def test_inequalities_in_float32(form, size, device):
    problem = Rising(size)
    exact = problem.solve().x
    problem.data, problem.steps = problem.data.astype("f"), problem.steps.astype("f")
    result = problem.solve(form, device)
    assert result.success, result.message
    assert_allclose(trgpu.to_device(result.x, "cpu"), exact, atol=2e-3)


def test_a_wrong_jacobian_is_no_success():
    wrong = NonlinearConstraint(squares, 1, 1, lambda x: -2 * x)
    assert not trgpu.minimize(np.sum, np.ones_like, None, [2.0, 1], constraints=wrong).success


@pytest.mark.parametrize("culprit", ["f", "constraints[1]"])
def test_a_start_that_is_not_finite_names_the_function(culprit):
    constraints = [
        hs71_constraints()[0],
        NonlinearConstraint(lambda x: np.nan if culprit != "f" else 0.0, 0, 1),
    ]
    result = solve_hs71((lambda x: np.nan) if culprit == "f" else hs71_f, constraints=constraints)
    assert result.status is Status.NON_FINITE and result.message.startswith(culprit)


@pytest.mark.parametrize("spoiled", range(1, 16))
def test_one_gradient_that_is_not_finite_is_passed_over(spoiled):
    calls = itertools.count()
    result = solve_hs71(grad=lambda x: hs71_grad(x) * (np.nan if next(calls) == spoiled else 1))
    assert_is_hs71(result)


@pytest.mark.parametrize("penalty", [1e18, 1e22, 1e26])
def test_no_success_because_a_vast_penalty_hides_f(monkeypatch, penalty):
    monkeypatch.setattr("trgpu._constraints.lagrangian.FIRST_PENALTY", penalty)
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1, lambda x: 2 * x)
    result = trgpu.minimize(
        np.sum, np.ones_like, None, np.eye(200)[0], constraints=circle, maxiter=200
    )
    assert not result.success or result.fun == pytest.approx(-(200**0.5))


@pytest.mark.parametrize("least_sum", np.arange(3, 8, 0.5))
def test_a_ball_that_misses_a_half_space_is_soon_infeasible(least_sum):
    """At the centre the ball's gradient vanishes, which makes its penalty vast."""
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, lambda x: 2 * x)
    constraints = [ball, LinearConstraint([1, 1, 1], least_sum, np.inf)]
    result = nearest_to([1, 2, 3], constraints, maxiter=300)
    assert result.status is Status.INFEASIBLE


@pytest.mark.parametrize("size", [3, 150])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_constraints_that_ask_for_nothing(size, dtype):
    """Some have no rows, and some have vast limits in place of infinite ones."""
    idle = [
        {"type": "ineq", "fun": lambda x: []},
        LinearConstraint(np.zeros((0, size)), 0, 1),
        LinearConstraint(np.eye(size), -1e300, 1e300),
        LinearConstraint(np.eye(size), -1e30, 1e30),
    ]
    target = np.linspace(1, 2, size, dtype=dtype)
    result = nearest_to(target, [LinearConstraint(np.ones(size), 0, 0), *idle])
    assert result.success and [y.size for y in result.multipliers] == [1, 0, 0, size, size]
    assert_allclose(result.x, target - 1.5, atol=1e-3)
    assert_allclose(nearest_to(target, idle[:2]).x, target, atol=1e-3)


def test_a_wrong_jacobian_puts_the_constraints_under_suspicion():
    plane = {"type": "eq", "fun": lambda x: x.sum() - 1, "jac": lambda x: [1, 1, 0]}
    result = nearest_to([1, 2, 3], plane)
    assert result.status is Status.STALLED and "the constraints" in result.message


def nearest_to(target, constraints, **options):
    x0 = np.zeros_like(np.multiply(target, 1.0))
    f, grad = lambda x: (x - target) @ (x - target), lambda x: 2 * (x - target)
    return trgpu.minimize(f, grad, None, x0, constraints=constraints, **options)
