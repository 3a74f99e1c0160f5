"""What from_torch and from_jax have in common, against derivatives written by hand."""

import gc
import pickle
import weakref
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import rosen, rosen_der, rosen_hess_prod

import trgpu
from tests.support import require


@pytest.fixture(params=["torch", "jax"])
def library(request):
    if request.param == "torch":
        torch = require("torch")
        return SimpleNamespace(
            xp=torch, derive=trgpu.from_torch, kind=torch.Tensor, on_run=lambda hook: hook()
        )
    jax = require("jax")
    # A callback fires whenever the compiled forward pass runs, and not only when it is traced.
    return SimpleNamespace(
        xp=jax.numpy, derive=trgpu.from_jax, kind=jax.Array, on_run=jax.debug.callback
    )


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def counting(library):
    runs = []

    def fn(x):
        library.on_run(lambda: runs.append(1))
        return rosenbrock(x)

    return library.derive(fn), runs


def test_derivatives_survive_mutated_buffers_in_and_out(library):
    f, grad, hvp = library.derive(rosenbrock)
    rng, x, v = np.random.default_rng(0), np.empty(64), np.empty(64)
    kept = []
    for call_f in (True, False, False):
        x[:] = rng.standard_normal(64)
        if call_f:
            assert f(x) == pytest.approx(rosen(x), rel=1e-13)
        grad(x)[:] = np.nan
        np.testing.assert_allclose(grad(x), rosen_der(x), rtol=1e-11)
        for _ in range(2):
            v[:] = rng.standard_normal(64)
            kept.append((hvp(x, v), rosen_hess_prod(x, v)))
    for product, expected in kept:
        np.testing.assert_allclose(product, expected, rtol=1e-11)


@pytest.mark.parametrize("options", [{"method": "steihaug"}, {"bounds": (-2, 0.9)}, {}], ids=str)
def test_the_forward_pass_runs_once_a_point(library, options):
    callables, runs = counting(library)
    result = trgpu.minimize(*callables, np.tile([-1.2, 1], 4), **options)
    assert result.success and result.nhev > result.nfev
    assert len(runs) == result.nfev


def test_a_return_after_a_rejected_step_and_a_copy_of_x_cost_nothing(library):
    (f, grad, hvp), runs = counting(library)
    x, v = np.array([0.5, 2.0]), np.array([1.0, -1.0])
    f(x), grad(x.copy()), f(x + 1), f(x + 2)
    np.testing.assert_allclose(hvp(x, v), rosen_hess_prod(x, v))
    assert len(runs) == 3


@pytest.mark.parametrize("method", ["trust-krylov", "Newton-CG", "trust-ncg", trgpu.scipy_method])
def test_scipy_can_call_them(library, method):
    f, grad, hvp = library.derive(rosenbrock)
    result = optimize.minimize(f, [0.8, 0.9, 1.1], jac=grad, hessp=hvp, method=method, tol=1e-7)
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


def test_args_pass_through_and_are_part_of_the_point(library):
    def fn(x, data, power, name):
        assert name == "label"
        return ((x - data["centre"]) ** power).sum()

    f, grad, hvp = library.derive(fn)
    x = np.float32([3, 5])
    for centre, power in [(1, 2), (2, 2), (2, 3)]:
        args = ({"centre": library.xp.full((2,), float(centre))}, power, "label")
        np.testing.assert_allclose(grad(x, *args), power * (x - centre) ** (power - 1))
    result = trgpu.minimize(f, grad, hvp, x, args=(args[0], 2, "label"))
    np.testing.assert_allclose(result.x, 2, atol=1e-5)


@pytest.mark.parametrize(
    "fn, slope, curvature",
    [(lambda x: x.sum(), 1, 0), (lambda x: abs(x).sum(), 1, 0), (lambda x: (x @ x) / 2, 2, 1)],
)
def test_linear_functions_and_the_identity_hessian(library, fn, slope, curvature):
    _, grad, hvp = library.derive(fn)
    x, v = np.full(32, 2.0), np.ones(32)
    product = hvp(x, v)
    v[:] = 7
    np.testing.assert_array_equal(product, np.full(32, curvature))
    np.testing.assert_array_equal(grad(x), np.full(32, slope))


def test_awkward_arrays(library):
    _, grad, hvp = library.derive(rosenbrock)
    x, v = np.arange(8.0)[::-2], np.broadcast_to(1, 4)
    np.testing.assert_allclose(hvp(x, v), rosen_hess_prod(x, 1.0 * v))
    np.testing.assert_allclose(hvp(x, x), rosen_hess_prod(x, x))
    np.testing.assert_allclose(grad([1, 2]), rosen_der(np.array([1.0, 2])))
    own = library.xp.asarray([1.0, 2.0])
    assert isinstance(grad(own), library.kind) and isinstance(hvp(own, own), library.kind)
    with pytest.raises(ValueError, match="v must have x's shape"):
        hvp(x, v[:2])


@pytest.mark.parametrize("shape", [(), (1,), (3, 4), (300, 200)])
def test_results_are_of_x0s_kind(library, shape):
    xp, states = library.xp, []
    x0 = xp.ones(shape)
    callables = library.derive(lambda x: xp.cosh(x - 2).sum())
    result = trgpu.minimize(*callables, x0, callback=states.append)
    assert result.success and bool((x0 == 1).all())
    for array in (result.x, result.jac, states[0].x, pickle.loads(pickle.dumps(result)).x):
        assert isinstance(array, library.kind) and (array.dtype, array.shape) == (x0.dtype, shape)
    np.testing.assert_allclose(np.asarray(result.x), 2, atol=5e-3)
    assert "CONVERGED" in repr(result)


def test_the_other_front_ends_keep_the_kind_too(library):
    x0 = library.xp.ones(2)
    fit = trgpu.least_squares(lambda p: np.append(p - 3, p[0] - 5), None, x0)
    zero = trgpu.root(lambda x: x**2 - 4, None, x0)
    step = trgpu.solve_subproblem(library.xp.eye(2), x0, 10.0).step
    for array, expected in [(fit.x, [4, 3]), (fit.fun, [1, 0, -1]), (zero.x, 2), (step, -1)]:
        assert isinstance(array, library.kind) and array.dtype == x0.dtype
        np.testing.assert_allclose(np.asarray(array), expected, atol=1e-3)
    assert isinstance(fit.stderr, library.kind) and isinstance(fit.covariance, library.kind)


@pytest.mark.parametrize("dtype", ["int32", "bfloat16", "float16"])
def test_narrow_and_integer_starts_are_widened(library, dtype):
    x0 = library.xp.ones(2, dtype=getattr(library.xp, dtype))
    result = trgpu.minimize(*library.derive(lambda x: ((x - 0.3) ** 2).sum()), x0)
    assert result.success
    np.testing.assert_allclose(np.asarray(result.x), 0.3, atol=1e-6)


def test_a_float64_start_gets_float64_accuracy(library):
    result = trgpu.minimize(*library.derive(rosenbrock), [-1.2, 1], gtol=1e-11)
    assert result.success and result.x.dtype == np.float64
    assert np.linalg.norm(rosen_der(result.x)) < 1e-10
    assert library.xp.ones(1).dtype == library.xp.float32


def test_a_narrower_result_is_warned_of(library):
    xp = library.xp
    narrow = (lambda x: x.float()) if xp.__name__ == "torch" else (lambda x: x.astype("float32"))
    with pytest.warns(UserWarning, match="32-bit number for a 64-bit x"):
        library.derive(lambda x: narrow(x).sum())[0](np.ones(2))


def test_python_control_flow_and_points_outside_the_domain(library):
    def fn(x):
        return (x - library.xp.log(x)).sum() if x.min() > 0 else float("inf")

    result = trgpu.minimize(*library.derive(fn), np.array([10.0]))
    assert result.success and result.x == pytest.approx([1])
    assert not result.history["accepted"].all()


def test_check_derivatives_accepts_them(library):
    x = library.xp.asarray([0.3, -1.0, 2.0])
    assert "agrees" in trgpu.check_derivatives(*library.derive(rosenbrock), x).message


def test_bad_functions(library):
    with pytest.raises(TypeError, match="fn must be callable"):
        library.derive(3)
    with pytest.raises(ValueError, match=r"fn must return one number.*\(2,\)"):
        library.derive(lambda x: x)[0](np.ones(2))
    with pytest.raises(TypeError, match=r"fn must return .* tuple"):
        library.derive(lambda x: (x.sum(), x))[0](np.ones(2))


def test_torch_keeps_one_point_at_most_without_the_garbage_collector():
    require("torch")
    seen = []

    def fn(x):
        seen.append(weakref.ref(x))
        return rosenbrock(x)

    def alive():
        return sum(ref() is not None for ref in seen)

    gc.disable()
    try:
        callables, during = trgpu.from_torch(fn), []
        for maxiter in range(1, 12):
            result = trgpu.minimize(
                *callables, [-1.2, 1], maxiter=maxiter, callback=lambda _: during.append(alive())
            )
            assert alive() == 1
        assert not result.history["accepted"].all() and max(during) == 2
        del callables
        assert alive() == 0
    finally:
        gc.enable()


@pytest.mark.parametrize("mode", ["no_grad", "inference_mode"])
def test_torch_with_autograd_switched_off(mode):
    torch = require("torch")
    x0 = torch.nn.Parameter(torch.tensor([-1.2, 1.0], dtype=torch.float64))
    with getattr(torch, mode)():
        result = trgpu.minimize(*trgpu.from_torch(rosenbrock), x0)
    assert result.success and not result.x.requires_grad and x0.grad is None
    np.testing.assert_allclose(result.x.numpy(), 1, atol=1e-6)


def test_torch_tensors_that_require_grad_as_other_arguments():
    torch = require("torch")
    weights = torch.tensor([0.5, 3.0], requires_grad=True)
    callables = trgpu.from_torch(lambda x: ((x - 2) ** 2).sum() + (0 * weights * x).sum())
    result = trgpu.minimize(*callables, torch.zeros(2), bounds=(None, weights), scale=weights)
    np.testing.assert_allclose(result.x.numpy(), [0.5, 2], atol=1e-5)
    assert weights.grad is None
    step = trgpu.solve_subproblem(torch.diag(weights), weights, 100.0, scale=weights).step
    np.testing.assert_allclose(step.numpy(), -1, atol=1e-5)


def test_torch_sees_data_that_changed_between_solves():
    torch = require("torch")
    target = torch.zeros(2)
    callables, x = trgpu.from_torch(lambda x: ((x - target) ** 2).sum()), torch.ones(2)
    for _ in range(3):
        target += 1
        x = trgpu.minimize(*callables, x).x
        torch.testing.assert_close(x, target)


def test_torch_refuses_a_broken_graph():
    require("torch")
    with pytest.raises(ValueError, match="does not depend on x"):
        trgpu.minimize(*trgpu.from_torch(lambda x: rosenbrock(x.detach())), [0.0, 0.0])
    with pytest.raises(TypeError, match="item"):
        trgpu.minimize(*trgpu.from_torch(lambda x: rosenbrock(x).item()), [0.0, 0.0])


def test_jax_traces_once_for_all_points_and_array_arguments():
    jnp, traces = require("jax.numpy"), []

    def fn(x, centre):
        traces.append(1)
        return jnp.cosh(x - centre).sum()

    callables = trgpu.from_jax(fn)
    for centre in (1.0, 2.0):
        result = trgpu.minimize(*callables, np.zeros(3), args=np.full(3, centre))
        np.testing.assert_allclose(result.x, centre)
    assert len(traces) == 1
