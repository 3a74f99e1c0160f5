"""The piecewise quadratic model, against its own value and optimality conditions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from trgpu._preconditioners.penalised import Penalised
from trgpu._subproblems.active_set import PiecewiseModel, Rows


class Case:
    """It has equalities, one-sided rows, ranges, and variables that start on a bound."""

    def __init__(self, seed, shift=0.1):
        rng = np.random.default_rng(seed)
        n, m = rng.integers(2, 12, 2)
        root = rng.standard_normal((n, n))
        self.H = root @ root.T + shift * np.eye(n)
        self.J, self.g = rng.standard_normal((m, n)), 3 * rng.standard_normal(n)
        self.w, lower = rng.uniform(0.5, 5, m), rng.standard_normal(m)
        self.limits = np.array([lower, lower + rng.choice([0, 1, np.inf], m)])
        self.room = np.array([-rng.choice([0, 0.3, np.inf], n), rng.choice([0.3, np.inf], n)])
        self.guess = rng.integers(-1, 1 + np.isfinite(self.limits[1]))

    def step(self, start, radius=np.inf):
        """The model about ``start``, and its step."""
        rows = Rows(self.w, self.limits - self.J @ start, self.guess, 5.0)
        g, ones = self.g + self.H @ start, np.ones(start.size)
        model = PiecewiseModel(Penalised(self.H, self.J), g, rows, self.room - start, ones)
        model.damping, gradient = 1e-9, g + (self.w * self.excess(start)) @ self.J
        return model, model.step(radius, gradient, lambda _: False)

    def excess(self, s):
        return self.J @ s - (self.J @ s).clip(*self.limits)

    def value(self, s):
        return self.g @ s + s @ self.H @ s / 2 + self.w @ self.excess(s) ** 2 / 2


@pytest.mark.parametrize("seed", range(40))
def test_a_few_steps_reach_the_minimiser(seed):
    case = Case(seed)
    x = 0 * case.g
    for _ in range(12):
        model, step = case.step(x)
        if step.length:
            x, case.guess = (x + step.vector).clip(*case.room), model.found.slopes
    gradient = case.g + case.H @ x + (case.w * case.excess(x)) @ case.J
    assert_allclose((x - gradient).clip(*case.room), x, atol=1e-7)
    assert_allclose(case.guess, case.w * case.excess(x), atol=1e-6)


@pytest.mark.parametrize("radius", [np.inf, 0.05])
@pytest.mark.parametrize("shift", [0.1, -30])
@pytest.mark.parametrize("seed", range(20))
def test_a_step_keeps_to_the_bounds_and_the_radius_and_gains_what_it_says(seed, shift, radius):
    case = Case(seed, shift)
    _, step = case.step(0 * case.g, radius)
    s = step.vector
    assert (case.room[0] <= s).all() and (s <= case.room[1]).all()
    assert step.length == pytest.approx(np.linalg.norm(s)) and 0 < step.length <= radius
    assert 0 < step.decrease == pytest.approx(case.value(0 * s) - case.value(s))


def test_at_the_minimiser_there_is_no_step():
    rows = Rows(np.ones(1), np.array([[-1.0], [1.0]]), np.zeros(1), 1.0)
    matrix, room = Penalised(np.eye(2), np.ones((1, 2))), np.array([[0.0, 0], [1, 1]])
    model = PiecewiseModel(matrix, np.ones(2), rows, room, np.ones(2))
    assert model.step(1.0, np.ones(2), lambda _: False).length == 0
