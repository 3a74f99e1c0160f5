"""The solve behind `argmin`'s backward pass, on the stand-in, against SciPy's direct solver."""

import numpy as np
import pytest
import scipy.sparse as sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spsolve

import trgpu
from tests.cases.hessians import grid
from tests.cuda.emulated import quick_machine
from trgpu._backends.devices import make_backend
from trgpu._preconditioners.diagonal import Diagonal
from trgpu._preconditioners.selection import Selector
from trgpu._problems.curvature import ProductCurvature
from trgpu._problems.metric import Metric
from trgpu._problems.trouble import Breakdown
from trgpu._subproblems.hessian_solve import Minimiser, NoSolution, solve_with_hessian


@pytest.fixture(autouse=True)
def _on_the_stand_in():
    with quick_machine(), make_backend("cuda:0", 1, "float64").activate():
        yield


def minimiser(matrix, is_free=None, gradient=0.0):
    """A point of ones, where B is known only by its products with ``matrix``."""
    size, on_device = matrix.shape[0], trgpu.to_device(matrix, "cuda:0")
    backend = make_backend("cuda:0", size, "float64")
    metric = Metric(backend)
    if is_free is not None:
        metric = metric.on_face(backend.from_host(is_free.astype(float)))
    B = ProductCurvature(backend, "fn", lambda v: on_device @ v, (size,))
    return Minimiser(backend.zeros() + 1, backend.zeros() + gradient, B, metric, 1.0)


def solve(at, u, preconditioner=Diagonal):
    backend = at.metric.backend
    return backend.to_host(solve_with_hessian(at, backend.from_host(u), 1e-11, preconditioner))


def incoming(size):
    return np.random.default_rng(0).standard_normal(size)


@pytest.mark.parametrize("has_bounds", [False, True])
@pytest.mark.parametrize("size", [8, 150], ids=["formed", "by CG"])
def test_it_inverts_b_on_the_free_variables(size, has_bounds):
    matrix, u, expected = grid(size, shift=0.5), 1e9 * incoming(size), np.zeros(size)
    is_free = (np.arange(size) % 3 > 0) | (not has_bounds)
    expected[is_free] = spsolve(matrix[is_free][:, is_free], u[is_free])
    assert_allclose(solve(minimiser(matrix, is_free if has_bounds else None), u), expected, 1e-7)


def test_zero_gives_zero_and_nan_is_passed_on():
    at = minimiser(grid(8))
    assert not solve(at, np.zeros(8)).any()
    assert np.isnan(solve(at, np.r_[np.nan, np.ones(7)])).all()


def test_a_preconditioner_is_learned_along_the_way():
    matrix, u = grid(1500), incoming(1500)
    at = minimiser(matrix)
    selector = Selector(at.metric.backend)
    assert_allclose(solve(at, u, selector), spsolve(matrix, u), atol=1e-6)
    assert selector.state.name == "band" and at.B.products < 200


def test_a_preconditioner_that_breaks_down_is_dropped(monkeypatch):
    set_up, broken = Selector.set_up, []

    def breaks_once(self, metric):
        if self.state.name and not broken:
            broken.append(self.state.name)
            raise Breakdown
        return set_up(self, metric)

    monkeypatch.setattr(Selector, "set_up", breaks_once)
    matrix, u = grid(1500, shift=1e-3), incoming(1500)
    at = minimiser(matrix)
    assert_allclose(solve(at, u, Selector(at.metric.backend)), spsolve(matrix, u), atol=1e-6)
    assert broken


def test_a_singular_b_is_refused_only_along_its_null_space():
    matrix, u = grid(8, shift=0), incoming(8)
    assert_allclose(matrix @ solve(minimiser(matrix), u - u.mean()), u - u.mean())
    with pytest.raises(NoSolution, match="singular or indefinite"):
        solve(minimiser(matrix), np.ones(8))


def test_a_curvature_as_small_as_the_gradient_that_is_left_is_refused():
    matrix, u = sparse.diags([1.0, 1e-9], format="csr"), np.array([0.0, 1.0])
    assert_allclose(solve(minimiser(matrix), u), [0, 1e9])
    with pytest.raises(NoSolution, match="as nearly as x is known"):
        solve(minimiser(matrix, gradient=1e-9), u)
