"""``hess_inv`` and ``norm``."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import trgpu

SAMPLE = np.random.default_rng(0).normal(3, 2, 50)


def likelihood(p):
    return 50 * np.log(p[1]) + 0.5 * ((SAMPLE - p[0]) ** 2).sum() / p[1] ** 2


def score(p):
    gaps = SAMPLE - p[0]
    return np.array([-gaps.sum() / p[1] ** 2, 50 / p[1] - (gaps**2).sum() / p[1] ** 3])


def hessian(p):
    gaps, n = (SAMPLE - p[0]) / p[1], 50
    return np.array([[n, 2 * gaps.sum()], [2 * gaps.sum(), 3 * gaps @ gaps - n]]) / p[1] ** 2


@pytest.mark.parametrize(
    "options",
    [
        {"hess": hessian},
        {"hvp": lambda p, v: hessian(p) @ v},
        {},
        {"grad": None},
        {"hess": hessian, "gtol": 1e-7},
        {"hvp": lambda p, v: hessian(p) @ v, "gtol": 1e-7},
        {"hess": hessian, "scale": [1.0, 100.0], "bounds": (0.1, 9)},
        {"hess": hessian, "method": "steihaug"},
    ],
    ids=lambda options: ", ".join(options),
)
def test_hess_inv_is_the_textbook_covariance(options):
    result = trgpu.minimize(**{"f": likelihood, "grad": score, "hvp": None, "x0": [1, 1]} | options)
    assert_allclose(result.hess_inv, np.diag([1, 0.5]) * SAMPLE.var() / 50, atol=2e-6)


def test_hess_inv_is_never_a_guess():
    def solve(sign, size, **options):
        callables = (lambda x: sign * x @ x, lambda x: 2 * sign * x, lambda x, v: 2 * sign * v)
        return trgpu.minimize(*callables, np.ones(size), **options).hess_inv

    assert solve(1, 500) is None
    assert solve(1, 500, hess=lambda x: 2 * scipy.sparse.eye(500)) is None
    assert solve(-1, 2, bounds=(-2, 2)) is None
    by_secants = trgpu.minimize(likelihood, score, None, [1, 1], hess="bfgs")
    if by_secants.hess_inv is not None:
        assert_allclose(by_secants.hess_inv @ hessian(by_secants.x), np.eye(2), atol=1e-5)


def quartic(size=10_000, **options):
    callables = (lambda x: (x**4).sum() / 4, lambda x: x**3, lambda x, v: 3 * x * x * v)
    return trgpu.minimize(*callables, np.linspace(1, 2, size), **options)


@pytest.mark.parametrize("tolerance", [{"gtol": 8e-4}, {"rtol": 1e-4}], ids=str)
def test_the_largest_force_ends_the_run_as_soon_as_it_is_small(tolerance, device):
    forces = []
    result = quartic(
        norm=np.inf,
        device=device,
        callback=lambda state: forces.append(abs(state.jac).max()),
        **tolerance,
    )
    assert result.success and forces[-1] <= 8e-4 < min(forces[:-1])
    assert result.grad_norm == pytest.approx(np.linalg.norm(result.jac)) and result.grad_norm > 8e-4


def test_the_largest_residual_of_a_root_and_a_bound_that_holds_a_force():
    result = trgpu.root(lambda x: x**3, None, np.ones(400), norm=np.inf, gtol=1e-3)
    assert result.success and 1e-3 / 8 < abs(result.fun).max() <= 1e-3
    held = quartic(300, norm=np.inf, gtol=1e-9, bounds=(0.5, 9))
    assert held.success and (held.x == 0.5).all()


@pytest.mark.parametrize("norm", [1, "inf", None, -np.inf])
def test_other_norms_are_refused(norm):
    with pytest.raises((ValueError, TypeError), match="norm must be"):
        quartic(2, norm=norm)


def test_scipys_method_passes_both_on():
    options = {"norm": np.inf, "gtol": 1e-8}
    result = scipy.optimize.minimize(
        likelihood, [1, 1], jac=score, hess=hessian, method=trgpu.scipy_method, options=options
    )
    assert_allclose(result.hess_inv @ result.hess, np.eye(2), atol=1e-12)
