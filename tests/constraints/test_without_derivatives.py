"""Constrained solves in which every derivative is differenced, as in most code for SLSQP."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, rosen, rosen_der
from scipy.spatial.distance import pdist

import trgpu
from tests.cases.constrained import isotonic_fit
from trgpu import Status


@pytest.mark.parametrize("seed", range(12))
def test_a_projection_that_starts_from_the_point_itself(seed):
    """There f and its gradient are zero, so the differences' steps shrink to the last digit."""
    y = np.linspace(0, 1, 10) + np.random.default_rng(seed).normal(0, 0.2, 10)
    rising = LinearConstraint(np.diff(np.eye(10), axis=0), 0, np.inf)
    result = trgpu.minimize(lambda x: ((x - y) ** 2).sum(), None, None, y, constraints=rising)
    assert result.success, result.message
    assert_allclose(result.x, isotonic_fit(y), atol=1e-6)
    assert_allclose(result.jac, 2 * (result.x - y), atol=1e-6)


def test_the_wall_of_a_vast_penalty_is_not_taken_for_noise():
    """Mixed units and a far start drive the penalty up, and the solution is just inside a limit."""
    units = np.array(
        [0.08558241784003581, 0.0024687902379972896, 222.17176064793753, 1.3312138601324377]
    )
    start = np.array(
        [0.785042654425177, -0.00999060365588281, 1725.2112475223498, -16.166365474200195]
    )
    centre = [-2.59571160928282, -1.191329432473542, -0.447184522955371, -0.8225316488947724]
    A = np.array([[1, 0, 1, -1], [0, 0, -1, 0], [1, 0, -1, 0], [0, -1, -1, -1], [1, 1, -2, 0]])
    b = [-0.467792398101318, 0, -0.2496434894482049, -1, 0.7345533105482199]
    constraints = [
        {"type": "ineq", "fun": lambda x: b - A @ (x / units)},
        {"type": "ineq", "fun": lambda x: 9.435566434713792 - ((x / units - centre) ** 2).sum()},
    ]
    for x0 in np.outer(1 + 1e-3 * np.arange(8), start):
        result = trgpu.minimize(lambda x: rosen(x / units), None, None, x0, constraints=constraints)
        assert result.success, result.message
        z, (y, y_ball) = result.x / units, result.multipliers
        assert_allclose(rosen_der(z) - y @ A - 2 * y_ball * (z - centre), 0, atol=1e-3)


def test_minimisers_that_are_not_isolated_are_accepted_in_good_time():
    """Thomson's problem: six charges on a sphere form an octahedron, which is free to turn."""
    on_sphere = {"type": "eq", "fun": lambda x: (x * x).sum(axis=1) - 1}
    calls = []
    for x0 in np.random.default_rng(0).normal(size=(9, 6, 3)):
        result = trgpu.minimize(
            lambda x: (1 / pdist(x)).sum(), None, None, x0, constraints=on_sphere
        )
        assert result.success and result.fun == pytest.approx(1.5 + 12 / 2**0.5, rel=1e-7)
        calls.append(result.nfev)
    assert np.median(calls) < 8000


def test_a_limit_that_falls_within_the_first_gradient_leaves_the_start_and_its_values():
    ball = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    result = trgpu.minimize(np.sum, None, None, np.ones(3), constraints=ball, max_calls=4)
    assert result.status is Status.MAX_CALLS and (result.fun, result.constr_violation) == (3, 2)


def test_a_penalty_that_mixed_units_have_driven_up_comes_down_again():
    units, pull = np.array([0.036, 565, 0.034, 1.34]), np.array([1.17, 1.64, -0.65, 0.59])
    A = [
        [0.41, -0.92, 0.71, 0.54],
        [-1.15, 0.27, 1.22, 0.37],
        [-0.5, 0.58, -0.59, -0.03],
        [1.85, 1.56, -0.97, 0.25],
        [1.39, -1.59, 1.65, -1.08],
        [0.05, 0.73, -1.12, 1.39],
    ]
    rows = LinearConstraint(
        A / units, [-np.inf] * 5 + [1.88], [-0.72, 0.86, 0.91, 1.03, -3.35, 1.88]
    )
    centre = [-0.22, 3.28, -0.1, 1.11]
    ball = {"type": "ineq", "fun": lambda x: 7.57 - ((x / units - centre) ** 2).sum()}

    def f(x):
        return np.exp(x / units).sum() - pull @ (x / units)

    for start in np.outer(np.linspace(0.9, 1.1, 8), [12.1, -2.92, -17.6, 3.94]):
        result = trgpu.minimize(
            f, None, None, start * units, constraints=[rows, ball], maxiter=1500
        )
        assert result.success, result.message
        z, (y, y_ball) = result.x / units, result.multipliers
        assert_allclose(np.exp(z) - pull + y @ A - 2 * y_ball * (z - centre), 0, atol=1e-3)
