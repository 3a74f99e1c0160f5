"""The dense quadratic programme, against its KKT conditions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from trgpu._constraints.quadratic_programme import quadratic_programme


@pytest.mark.parametrize("seed", range(30))
def test_a_convex_programme(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 9, 2)
    root, g, rows = (
        rng.standard_normal((n, n)),
        5 * rng.standard_normal(n),
        rng.standard_normal((m, n)),
    )
    H, inside = root @ root.T + 0.1 * np.eye(n), rows @ rng.standard_normal(n)
    limits = inside + [[-1], [1]] * rng.choice([0.01, 1, np.inf], (2, m))
    s, duals, penalty = quadratic_programme(H, g, rows, limits, np.zeros(m), 1.0)
    assert penalty == 1
    assert_allclose(g + H @ s + rows.T @ duals, 0, atol=1e-7)
    assert_allclose(
        rows @ s,
        np.where(duals, np.where(duals > 0, limits[1], limits[0]), (rows @ s).clip(*limits)),
        atol=1e-8,
    )


def test_curvature_counts_only_along_the_active_rows():
    H, g, limits = np.diag([-1.0, 2.0]), np.array([0.0, 2.0]), np.ones((2, 1))
    s, duals, penalty = quadratic_programme(H, g, np.array([[1.0, 0]]), limits, np.zeros(1), 0.1)
    assert penalty > 1
    assert_allclose([*s, *duals], [1, -1, 1])
    assert quadratic_programme(H, g, np.array([[0.0, 1]]), limits, np.zeros(1), 0.1).penalty is None


def test_rows_that_contradict_each_other():
    limits = np.array([[1, -np.inf], [np.inf, 0]])
    assert (
        quadratic_programme(np.eye(1), np.ones(1), np.ones((2, 1)), limits, np.zeros(2), 1.0)
        is None
    )
