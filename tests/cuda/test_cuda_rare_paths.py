"""Branches that few solves take, on the stand-in, where a vector that is misused would raise."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sparse
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der, rosen_hess

import trgpu
from tests.cases import hessians
from tests.cases.generated import make_case
from tests.cases.objectives import quietly
from tests.cases.sparse_systems import curved_chain
from tests.cuda.mirror import mirrored
from trgpu._backends.devices import make_backend
from trgpu._preconditioners.aggregation import aggregate
from trgpu._preconditioners.definite import raised_diagonals
from trgpu._preconditioners.explicit_matrix import ExplicitMatrix
from trgpu._problems.differenced_curvature import DifferencedCurvature
from trgpu._problems.noise import Line
from trgpu._problems.trouble import MissingDerivative


@pytest.fixture(autouse=True)
def _on_the_stand_in():
    # Activated, so that what a result works out after its solve is recorded too.
    with mirrored(), make_backend("cuda:0", 1, "float64").activate():
        yield


def linked(first, second):
    return hessians.grid(3000) + hessians.network(first, second, 3000, 0)


HIDDEN = {
    "a few longer links": lambda: linked(np.arange(1111, 1160), np.arange(1114, 1163)),
    "a row with many": lambda: linked(np.full(300, 777), np.arange(1101, 1401)),
    "small and dense": lambda: hessians.uncentred(120),
}


@pytest.mark.parametrize("matrix", HIDDEN.values(), ids=HIDDEN)
def test_structure_that_a_first_look_misses(matrix):
    matrix = matrix()
    result = hessians.solve(matrix, rtol=1e-9)
    assert result.success and result.device == "cuda:0" and result.preconditioner
    assert_allclose(result.x, hessians.target_for(matrix), atol=1e-3)


def test_more_iterations_than_lanczos_has_room_for():
    matrix = hessians.grid(200, shift=1e-2)
    region = trgpu.TrustRegion(lanczos_memory=8 * 200 * 4)
    result = hessians.solve(matrix, method="gltr", trust_region=region, rtol=1e-9)
    assert_allclose(result.x, hessians.target_for(matrix), atol=1e-5)


def test_a_reused_hessian_and_a_largest_force_after_resuming(tmp_path):
    def solve(**options):
        region = trgpu.TrustRegion(hessian_every=2)
        options |= {"method": "newton", "trust_region": region, "checkpoint": tmp_path / "run.npz"}
        return trgpu.minimize(rosen, rosen_der, None, [-1.2, 1], hess=rosen_hess, **options)

    solve(maxiter=3)
    assert_allclose(solve(resume=True, rtol=1e-9, norm=np.inf).x, 1, atol=1e-6)


def test_a_step_that_overflows():
    callables = (lambda x: -float(x[0]), lambda x: 0 * x - 1, lambda x, v: 0 * v)
    result = trgpu.minimize(*callables, np.float32([3e38]), maxiter=5)
    assert not result.success and np.isfinite(result.x).all()


def test_masked_residuals_with_an_operator_and_a_trial_that_masks_more():
    readings = np.ma.masked_equal([-3.0, -999, -3.0], -999)

    def jac(p):
        return SimpleNamespace(matvec=lambda v: np.full(3, v / p), rmatvec=lambda u: u.sum() / p)

    result = trgpu.least_squares(lambda p: np.ma.log(p) - readings, jac, [1.0])
    assert_allclose(result.x, np.exp(-3))


def test_a_small_root_with_no_transpose():
    def jac(x):
        return SimpleNamespace(matvec=lambda v: 3 * x * x * v)

    assert_allclose(trgpu.root(lambda x: x**3 - 8, jac, [1.0, 3.0]).x, 2)


def test_a_large_root_that_meets_its_bounds():
    start = np.linspace(0.2, 3, 300)
    result = trgpu.root(lambda x: x**3 - 8, lambda x: _products(3 * x * x), start, bounds=(0, 3))
    assert_allclose(result.x, 2)


def _products(diagonal):
    return SimpleNamespace(matvec=lambda v: diagonal * v)


@pytest.mark.parametrize("size", [30, 300])
def test_a_curved_sparse_fit_with_a_loss_and_its_errors(size):
    residual, jac, start = curved_chain(np.sinh, np.cosh, size)
    result = trgpu.least_squares(residual, jac, start, loss="soft_l1", f_scale=0.5)
    assert result.success and result.cost < 1e-20 and result.stderr.shape == (size,)
    assert "CONVERGED" in str(result)


def test_a_sparse_fit_with_a_loss_whose_steps_need_correcting():
    residual, jac, start = curved_chain(np.exp, np.exp, 300)
    result = trgpu.least_squares(quietly(residual), jac, start, loss="soft_l1", f_scale=0.5)
    assert result.success and result.cost < 1e-20


def test_a_robust_fit_whose_sparse_jacobian_is_differenced():
    size = 120
    data = np.random.default_rng(0).normal(1, 0.3, (3, size))
    pattern = sparse.vstack([sparse.identity(size)] * 3)

    def residual(x):
        return (np.sinh(x) - data).ravel()

    result = trgpu.least_squares(
        residual, None, np.zeros(size), jac_sparsity=pattern, loss="soft_l1", f_scale=0.2
    )
    # Each variable has its own three readings, whose pulls must cancel.
    errors = np.sinh(result.x) - data
    assert result.success and sparse.issparse(result.jac)
    assert_allclose((errors / np.hypot(0.2, errors)).sum(axis=0), 0, atol=1e-6)


def test_the_edge_of_a_flat_region_is_no_noise():
    backend = make_backend("cuda:0", 2, "float64")
    x = backend.from_host(np.ones(2))
    line = Line(backend, None, x, x, 1.0, 1.0)
    assert line.noise(lambda y: max(float(backend.to_host(y)[0]) - 1.05, 0.0) ** 2, 0.0) == 0


def test_a_small_jump_in_f_is_noise():
    def f(x):
        return 1 + ((x - 1) ** 2 + (x - 1) ** 4).sum() + 0.01 * (x[0] < 1.0005)

    callables = (
        f,
        lambda x: 2 * (x - 1) + 4 * (x - 1) ** 3,
        lambda x, v: (2 + 12 * (x - 1) ** 2) * v,
    )
    result = trgpu.minimize(*callables, np.full(2, 1.001))
    assert result.success and "noise of about" in result.message
    assert_allclose(result.x, 1, atol=1e-6)


def test_tails_that_fade_into_noise():
    # Round-off decides the verdict on a few in a hundred such problems.
    statuses = [make_case(seed).solve().status for seed in (472, 951, 1300, 2142, 2190)]
    assert statuses.count(trgpu.Status.UNBOUNDED) >= 4


def test_a_tail_whose_direction_takes_every_refinement():
    case = make_case(5212)
    assert case.tail and not case.solve().success


def test_a_product_that_the_library_lacks():
    def hvp(x, v):
        raise MissingDerivative("There is none")

    with pytest.warns(UserWarning, match="There is none"):
        assert trgpu.minimize(rosen, rosen_der, hvp, [-1.2, 1]).success


def test_a_differenced_product_with_zero(monkeypatch):
    times, products = DifferencedCurvature._times, []

    def after_one_with_zero(self, v):
        products.append(self.backend.to_host(times(self, self.backend.zeros())))
        return times(self, v)

    monkeypatch.setattr(DifferencedCurvature, "_times", after_one_with_zero)
    assert trgpu.minimize(rosen, rosen_der, None, [0.9, 1], method="steihaug").success
    assert products and not np.any(products)


def test_l_bfgs_in_a_scaled_region():
    scale = np.linspace(1, 2, 6)
    result = trgpu.minimize(rosen, rosen_der, None, np.full(6, 0.9), hess="l-bfgs", scale=scale)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)


def test_a_callback_sees_the_gradient():
    seen = []
    result = trgpu.minimize(
        rosen, rosen_der, None, np.zeros(2), callback=lambda s: seen.append(s.jac)
    )
    assert_allclose(seen[-1], result.jac)


def test_a_value_of_minus_infinity():
    result = trgpu.minimize(lambda x: x[0] if x[0] > 1 else -np.inf, np.ones_like, None, [2.0])
    assert result.status is trgpu.Status.UNBOUNDED


def test_a_learned_diagonal_on_a_face():
    stiffness = np.geomspace(1, 1e6, 3000)
    target = np.cos(np.arange(3000.0))
    result = trgpu.minimize(
        lambda x: stiffness @ (x - target) ** 2 / 2 + x.sum() ** 2 / 2e3,
        lambda x: stiffness * (x - target) + x.sum() / 1e3,
        lambda x, v: stiffness * v + v.sum() / 1e3,
        np.zeros(3000),
        bounds=(-0.9, 0.9),
    )
    assert result.success and result.preconditioner == "diagonal"


def test_rows_with_no_neighbours_are_not_aggregated():
    backend = make_backend("cuda:0", 200, "float64")
    source = ExplicitMatrix(backend)
    source.state.starts, source.state.columns = np.arange(201), np.arange(200)
    source.state.values = np.ones(200)
    assert not len(aggregate(backend, source.packed(None, None)).members)


def test_bfgs_steps_in_a_box():
    result = trgpu.minimize(rosen, rosen_der, None, np.zeros(6), bounds=(-1, 2))
    assert result.success and result.njev < 300
    assert_allclose(result.x, 1, atol=1e-6)


def test_a_hessian_in_the_shape_of_x_twice():
    def hess(x):
        return rosen_hess(x.ravel()).reshape(2, 2, 2, 2)

    callables = lambda x: rosen(x.ravel()), lambda x: rosen_der(x.ravel()), None
    assert_allclose(trgpu.minimize(*callables, np.full((2, 2), 0.9), hess=hess).x, 1)


def test_a_dense_b_is_read_whole():
    backend, matrix = make_backend("cuda:0", 110, "float64"), hessians.uncentred(110)
    band = hessians.compressed_hessian_of(matrix, backend)[0].band(None).get()
    assert_allclose(band[0] / band[0, 0], matrix[0] / matrix[0, 0])


def test_the_last_raised_diagonal_makes_any_matrix_definite():
    xp, matrix = make_backend("cuda:0", 3, "float64").xp, np.array([[0, 1e6], [1e6, 1e-9]])
    beside = xp.asarray(matrix - np.diag(matrix.diagonal()))
    *_, last = raised_diagonals(xp, xp.asarray(matrix.diagonal()), beside.dot, 1e-14)
    assert np.linalg.eigvalsh(beside.get() + np.diag(last.get()))[0] > 0
