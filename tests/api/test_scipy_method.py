"""SciPy's own methods are the oracle: the same call must give a result that reads the same."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from scipy import optimize
from scipy.optimize import BFGS, SR1, Bounds, rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import aslinearoperator

import trgpu
from tests.cuda.emulated import emulated_gpu

START = [-1.2, 1.0, 0.8, 1.1]


def run(method=trgpu.scipy_method, x0=START, **given):
    given = {"fun": rosen, "jac": rosen_der, "hessp": rosen_hess_prod} | given
    return optimize.minimize(x0=x0, method=method, **given)


@pytest.mark.parametrize("theirs", ["trust-ncg", "trust-krylov", "trust-exact", "dogleg"])
def test_results_read_as_scipys_do(theirs):
    given = {
        "fun": lambda x, c: np.cosh(x - c).sum(),
        "jac": lambda x, c: np.sinh(x - c),
        "hess": lambda x, c: np.diag(np.cosh(x - c)),
        "hessp": None,
        "args": np.arange(4.0),
        "tol": 1e-7,
        "options": {"return_all": True, "maxiter": 100, "eta": 0.1},
    }
    ours, reference = run(**given), run(theirs, **given)
    assert set(ours) >= set(reference)
    for field in ("x", "fun", "jac", "hess", "status", "success"):
        np.testing.assert_allclose(ours[field], reference[field], atol=1e-6)
    assert len(ours.allvecs) == ours.nit + 1
    np.testing.assert_array_equal(ours.allvecs[0], START)
    np.testing.assert_array_equal(ours.allvecs[-1], ours.x)
    assert isinstance(ours, trgpu.Result) and "nfev" in repr(ours)
    assert pickle.loads(pickle.dumps(ours)).nit == ours.nit


HESSIANS = {
    "sparse": lambda: lambda x: scipy.sparse.csr_matrix(rosen_hess(x)),
    "operator": lambda: lambda x: aslinearoperator(rosen_hess(x)),
    "list": lambda: lambda x: rosen_hess(x).tolist(),
    "2-point": lambda: "2-point",
    "3-point": lambda: "3-point",
    "cs": lambda: "cs",
    "BFGS": BFGS,
    "SR1": SR1,
    "damped BFGS": lambda: BFGS("damp_update"),
    "scaled SR1": lambda: SR1(init_scale=100.0),
    "l-bfgs": lambda: "l-bfgs",
    "none": lambda: None,
}


@pytest.mark.parametrize("form", HESSIANS)
def test_every_form_of_hess(form):
    result = run(x0=[-1.2, 1], hess=HESSIANS[form](), hessp=None)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


def test_a_strategy_of_the_users_own_is_fed_true_secant_pairs():
    matrix, pairs = np.diag([1.0, 2, 3, 4]), []

    class Recording(BFGS):
        def update(self, delta_x, delta_grad):
            pairs.append((delta_x, delta_grad))
            super().update(delta_x, delta_grad)

    given = {"fun": lambda x: x @ matrix @ x / 2, "jac": lambda x: matrix @ x}
    assert run(**given, hess=Recording(), hessp=None).success and len(pairs) > 2
    for step, change in pairs:
        np.testing.assert_allclose(change, matrix @ step, atol=1e-12)


@pytest.mark.parametrize("estimate", ["2-point", BFGS()])
def test_hessp_is_preferred_to_an_estimate(estimate):
    assert run(hess=estimate).nhev == run().nhev > 0


def test_other_forms_of_jac():
    both = run(fun=lambda x: (rosen(x), rosen_der(x)), jac=True)
    np.testing.assert_array_equal(both.x, run().x)
    for jac in ("2-point", None, False):
        np.testing.assert_allclose(run(jac=jac).x, both.x, atol=1e-5)


def test_counts_are_true_calls():
    calls = []
    result = run(hess=lambda x: (calls.append(1), rosen_hess(x))[1], hessp=None)
    assert result.nhev == len(calls)


@pytest.mark.parametrize(
    "bounds",
    [
        [(-2, 0.5), (0.4, 3)],
        ((-2, 0.5), (0.4, 3)),
        [[None, 0.5], [0.4, None]],
        np.array([[-np.inf, 0.5], [0.4, np.inf]]),
        [(np.array([-2.0]), np.array([0.5])), (0.4, 3)],
        [(0.1, 0.5)],
        [(0.5, 0.5), (None, None)],
        Bounds([-2, 0.4], [0.5, 3], keep_feasible=True),
        Bounds(0.1, 0.5),
    ],
    ids=str,
)
def test_bounds_mean_what_they_do_to_lbfgsb(bounds):
    ours = run(x0=[0.3, 0.45], bounds=bounds)
    if len(getattr(bounds, "lb", bounds)) == 1:
        bounds = [(0.1, 0.5)] * 2  # Older SciPy does not broadcast.
    reference = run("L-BFGS-B", x0=[0.3, 0.45], bounds=bounds, hessp=None, tol=1e-14)
    assert ours.success
    np.testing.assert_allclose(ours.x, reference.x, atol=1e-5)


def test_callbacks_of_both_signatures():
    points, results = [], []

    def spoil(xk):
        points.append(xk.copy())
        xk[:] = np.nan
        return True  # SciPy's trust-region methods ignore this.

    plain = run(callback=spoil, options={"return_all": True})
    assert plain.success
    np.testing.assert_array_equal(points, plain.allvecs[1:])
    run(callback=lambda *, intermediate_result: results.append(intermediate_result))
    np.testing.assert_array_equal([result.x for result in results], points)
    assert all(result["fun"] == rosen(result.x) for result in results)


def test_stop_iteration_and_maxiter_give_scipys_codes():
    def stop(intermediate_result):
        raise StopIteration

    for given in ({"callback": stop}, {"options": {"maxiter": 3}}):
        ours, reference = run(**given), run("trust-ncg", **given)
        for field in ("status", "success", "nit"):
            assert ours[field] == reference[field]
        assert str(ours.status) in repr(ours)


def test_codes_of_other_failures():
    assert run(jac=lambda x: -rosen_der(x)).status == 2
    assert run(fun=lambda x: np.nan, hess=rosen_hess).status == 3


def test_options_take_effect():
    loose, tight = run(tol=1e-1), run(tol=1e-1, options={"gtol": 1e-9})
    assert np.linalg.norm(tight.jac) <= 1e-9 < np.linalg.norm(loose.jac) <= 1e-1
    radii = {"initial_trust_radius": 0.01, "max_trust_radius": 0.1, "return_all": True}
    steps = np.linalg.norm(np.diff(run(options=radii).allvecs, axis=0), axis=1)
    np.testing.assert_allclose([steps[0], steps.max()], [0.01, 0.1], rtol=1e-6)
    assert run(options={"method": "dogleg", "device": "cpu", "workers": 1}).method == "dogleg"
    wide = {"x0": np.full(120, 1.1)}
    assert run(**wide, options={"inexact": False}).method == "exact" != run(**wide).method


def test_eta_is_the_threshold_of_acceptance():
    # From 1, a step of 1.8 on x² / 2 has ρ = 0.1 under a model with no curvature.
    given = {"fun": lambda x: x @ x / 2, "jac": lambda x: x, "hessp": lambda x, v: 0 * v, "x0": 1.0}
    for eta, reached in [(0.05, -0.8), (0.15, 1.0)]:
        options = {"eta": eta, "initial_trust_radius": 1.8, "maxiter": 1}
        assert run(**given, options=options).x == pytest.approx([reached])


def test_a_device_option_still_gives_numpy_results():
    given = {
        "fun": lambda x, c: ((x - c) ** 2).sum(),
        "jac": lambda x, c: 2 * (x - c),
        "hess": lambda x, c: 2 * trgpu.namespace(x).eye(4),
        "args": np.arange(4.0),
    }
    with emulated_gpu():
        result = run(**given, hessp=None, options={"device": "cuda", "return_all": True})
    assert result.device == "cuda:0"
    np.testing.assert_allclose([result.x, result.allvecs[-1]], [np.arange(4.0)] * 2, atol=1e-9)
    np.testing.assert_array_equal(result.hess, 2 * np.eye(4))


def test_disp(capsys):
    run()
    assert capsys.readouterr() == ("", "")
    result = run(options={"disp": True})
    assert f"{result.nit} iterations" in capsys.readouterr().out
    with pytest.warns(RuntimeWarning, match="maxiter") as caught:
        run(options={"disp": True, "maxiter": 1})
    assert caught[0].filename == __file__


def test_inside_basinhopping():
    local = {"method": trgpu.scipy_method, "jac": lambda x: 2 * x + 15 * np.sin(3 * x)}
    result = optimize.basinhopping(
        lambda x: (x**2 - 5 * np.cos(3 * x)).sum(),
        [4.0],
        niter=25,
        stepsize=2,
        minimizer_kwargs=local,
        seed=0,
    )
    assert result.fun == pytest.approx(-5) and result.minimization_failures == 0


@pytest.mark.parametrize(
    "given, error, words",
    [
        ({"constraints": {"type": "equal", "fun": sum}}, ValueError, "constraints"),
        ({"options": {"maxfn": 1}}, TypeError, "'maxfn'"),
        ({"options": {"eta": 0.3}}, ValueError, "eta"),
        ({"options": {"max_trust_radius": -1}}, ValueError, "max_trust_radius"),
        ({"options": {"initial_trust_radius": 0}}, ValueError, "initial_trust_radius"),
        ({"tol": -1}, ValueError, "^tol"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "each of the 4"),
        ({"bounds": [0, 1]}, ValueError, "pairs"),
        ({"bounds": [(1, 0)] * 4}, ValueError, "lower <= upper"),
        ({"hess": "4-point"}, ValueError, "hess"),
        ({"hess": np.eye(4)}, TypeError, "hess"),
        ({"hessp": 1}, TypeError, "hessp"),
        ({"hess": SR1(init_scale=2.0), "hessp": None, "jac": None}, ValueError, "jac"),
    ],
)
def test_refusals(given, error, words):
    with pytest.raises(error, match=words):
        run(**given)
