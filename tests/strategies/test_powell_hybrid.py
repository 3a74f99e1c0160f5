"""``root`` by Newton's steps on J itself."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import trgpu
from tests.cases.generated import make_case
from tests.cases.hessians import grid
from tests.cases.objectives import beside, host
from tests.cases.sparse_systems import System, bent, flow, resumed_again_and_again
from trgpu import Status

FORMS = ["sparse", "operator", "matvec alone", "differences", "grouped"]
every_form = pytest.mark.parametrize("form", FORMS)
JACOBIAN_FREE = ["matvec alone", "differences"]


def root(system, form, **options):
    def operator(x):
        matrix = system.jacobian(host(x))
        forward = SimpleNamespace(matvec=lambda v: beside(v, matrix @ host(v)))
        if form == "operator":
            forward.rmatvec = lambda u: beside(u, matrix.T @ host(u))
        return forward

    if form == "grouped":
        options["jac_sparsity"] = system.jacobian(system.x0 + 0.1)
    jac = {"sparse": "sparse", "differences": None, "grouped": None}.get(form, operator)
    return system.solve(trgpu.root, jac, **options)


def elementwise(function, slope, x0):
    """Each unknown is tied to its neighbours, so that the system is one whole."""
    ties = 1e-2 * grid(x0.size, shift=0)
    return System(
        lambda x: function(x) + ties @ x,
        lambda x: (sparse.diags(slope(x)) + ties).tocsr(),
        x0,
        None,
    )


@every_form
@pytest.mark.parametrize("speed", [0, 0.3, 3])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_flow_on_a_grid(form, speed, sign):
    system = bent(sign * flow(40, speed))
    result = root(system, form)
    assert result.success and result.method == "hybrid" and result.nit < 15
    assert_allclose(result.x, system.solution, atol=1e-10)


@pytest.mark.parametrize("form", ["sparse", "differences"])
def test_the_condition_is_not_squared(form):
    line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (30_000, 30_000))
    system = bent(line)
    result = root(system, form)
    assert result.success and result.preconditioner == "band" and result.products < 400
    assert_allclose(result.x, system.solution, atol=1e-6)


def test_equations_in_any_order_are_factorised_with_pivoting():
    shuffle = np.random.default_rng(0).permutation(2500)
    system = bent(flow(50, 0.02)[shuffle], bend=0.9)
    result = root(system, "sparse", x0=np.full(2500, -3.0))
    assert result.success and (result.method, result.preconditioner) == ("hybrid", "factorisation")
    assert_allclose(result.x, system.solution, atol=1e-9)


def test_where_gmres_stagnates_the_transpose_takes_over():
    system = bent(sparse.identity(3000, format="csr")[np.roll(np.arange(3000), 1)])
    system = system._replace(x0=system.solution + (np.arange(3000) == 5))
    result = root(system, "operator")
    assert result.success and result.products < 500
    assert_allclose(result.x, system.solution, atol=1e-10)


@every_form
def test_a_start_from_which_newton_diverges(form):
    system = elementwise(np.arctan, lambda x: 1 / (1 + x * x), np.linspace(2, 9, 1200))
    result = root(
        system._replace(
            residual=lambda x: system.residual(x - 1), jacobian=lambda x: system.jacobian(x - 1)
        ),
        form,
    )
    assert result.success
    assert_allclose(result.x, 1, atol=1e-10)


@every_form
def test_a_singular_system_that_has_roots(form):
    system = bent(grid(35, 35, shift=0))
    result = root(system, form)
    assert result.success and abs(result.fun).max() < 1e-10 and abs(result.x).max() < 10


@every_form
@pytest.mark.parametrize("gtol", [None, 1e-6])
def test_no_root_is_no_success(form, gtol):
    result = root(
        elementwise(lambda x: x * x + 1, lambda x: 2 * x, np.linspace(1, 2, 1200)), form, gtol=gtol
    )
    if form in JACOBIAN_FREE:
        assert result.status is Status.STALLED and "jac_sparsity" in result.message
    else:
        assert result.status is Status.NOT_A_ROOT and abs(result.x).max() < 1e-5


@every_form
def test_a_root_at_infinity_is_no_success(form):
    system = elementwise(lambda x: np.exp(-x), lambda x: -np.exp(-x), np.ones(1200))
    assert not root(system, form, maxiter=100, trust_region=trgpu.TrustRegion(max_inner=30)).success


@every_form
def test_tolerances(form):
    system = bent(flow(35, 0.3))
    shifted = system._replace(residual=lambda x: system.residual(x) + 0.1)
    loose, beyond = (root(shifted, form, gtol=gtol) for gtol in (1e-3, 1e-30))
    assert loose.success and 1e-12 < np.linalg.norm(loose.fun) <= 1e-3
    assert beyond.status is Status.PRECISION_LIMIT and beyond.products < 5 * loose.products + 300


@every_form
def test_the_residual_is_called_only_inside_the_bounds(form):
    def logarithm(x):
        assert x.min() >= 1e-3
        return np.log(x)

    system = elementwise(logarithm, lambda x: 1 / x, np.linspace(3, 30, 1200))
    result = root(system, form, bounds=(1e-3, None))
    assert result.success
    assert_allclose(result.x, 1, atol=1e-10)


@every_form
def test_a_step_to_where_the_residual_is_undefined_is_shortened(form):
    result = root(elementwise(np.log, lambda x: 1 / x, np.linspace(3, 30, 1200)), form)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-10)


@every_form
@pytest.mark.parametrize(
    ("dtype", "factor"), [("float32", 1), ("float64", 1e-100), ("float64", 1e100)]
)
def test_neither_units_nor_dtype_matter(form, dtype, factor):
    system = bent(factor * (flow(35, 0.3) + 0.1 * sparse.identity(1225)))
    result = root(system, form, x0=system.x0.astype(dtype))
    assert result.success and result.x.dtype == dtype
    assert_allclose(result.x, system.solution, atol=1e-4 if dtype == "float32" else 1e-10)


@every_form
def test_the_radius_is_honoured(form):
    region = trgpu.TrustRegion(initial_radius=1, max_radius=9)
    result = root(bent(flow(35, 0.3)), form, trust_region=region, scale=1.0)
    lengths = result.history["step_norm"]
    assert result.success and lengths[1] == pytest.approx(1) and lengths.max() == pytest.approx(9)


@pytest.mark.parametrize("form", JACOBIAN_FREE)
def test_with_no_transpose_there_is_no_gradient_to_report(form):
    result = root(bent(flow(35, 0.3)), form)
    assert np.isnan(result.grad).all() and np.isnan(result.grad_norm)
    assert np.isnan(result.history["grad_norm"]).all()
    assert (result.jac is None) == (form == "differences")


@pytest.mark.parametrize("size", [3, 500])
def test_scipys_operator_needs_no_rmatvec(size):
    system = bent(grid(size, shift=1))

    def jac(x):
        return LinearOperator((size, size), system.jacobian(x).dot)

    assert_allclose(trgpu.root(system.residual, jac, system.x0).x, system.solution)
    with pytest.raises(TypeError, match="no rmatvec; least_squares needs both"):
        trgpu.least_squares(system.residual, jac, system.x0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "lm"}, 'method="lm"'),
        ({"precond": lambda x, r: r}, "precond"),
        ({}, "not square"),
    ],
)
def test_what_needs_a_transpose_says_so(options, cause):
    residual = (lambda x: x - 1) if options else (lambda x: x[1:] - 1)
    with pytest.raises(ValueError, match=f"jac=None is for at most 1000 .*{cause}.*jac_sparsity"):
        trgpu.root(residual, None, np.zeros(1001), **options)
    with pytest.raises(TypeError, match=f"no rmatvec.*{cause}"):
        trgpu.root(residual, lambda x: SimpleNamespace(matvec=np.copy), np.zeros(1001), **options)


@pytest.mark.parametrize("options", [{"method": "lm"}, {"precond": lambda x, r: r}])
def test_a_named_method_or_a_precond_keeps_the_least_squares_steps(options):
    system = bent(grid(200, shift=1))
    result = trgpu.root(
        system.residual, lambda x: aslinearoperator(system.jacobian(x)), system.x0, **options
    )
    assert result.success and result.method == "lm"


def test_a_dense_square_system_needs_no_svd(monkeypatch):
    monkeypatch.setattr("trgpu._problems.dense.svd", None)
    system = bent(flow(8, 0.3))
    result = trgpu.root(
        system.residual, lambda x: system.jacobian(x).toarray(), system.solution + 0.1
    )
    assert_allclose(result.x, system.solution, atol=1e-12)


@every_form
def test_a_resumed_run_repeats_bit_for_bit(form, tmp_path):
    system = bent(flow(50, 0.02), bend=0.9)
    whole, parts = resumed_again_and_again(
        lambda **o: root(system, form, **o), tmp_path / "run.npz"
    )
    assert whole.success and whole.nit > 3 and parts.preconditioner == whole.preconditioner
    np.testing.assert_array_equal(parts.x, whole.x)


@every_form
def test_on_a_gpu(gpu, form):
    system = bent(flow(32, 0.3) + 0.1 * sparse.identity(1024))
    result = root(system, form, device=gpu, trust_region=trgpu.TrustRegion(initial_radius=20))
    assert result.success and result.method == "hybrid"
    assert_allclose(result.x, system.solution, atol=1e-10)


def test_a_residual_whose_square_underflows_on_the_way_to_infinity():
    assert not make_case(80805).solve().success
