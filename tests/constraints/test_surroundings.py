"""Limits, callbacks, checkpoints and the other front ends, with constraints."""

import pickle
import shutil
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint

import trgpu
from tests.cases.constrained import (
    HS71_START,
    HS71_Y,
    Rising,
    assert_is_hs71,
    hs71_constraints,
    hs71_f,
    hs71_grad,
    solve_hs71,
)
from tests.cuda.emulated import quick_machine
from tests.support import require
from trgpu import Status
from trgpu._backends.devices import make_backend
from trgpu._checkpoint.snapshot import entries
from trgpu._loop.run import Run
from trgpu._problems.curvature import Curvature


def test_the_history_and_the_callback_have_f_itself():
    seen = []
    result = solve_hs71(
        callback=lambda s: seen.append((s.nit, s.fun, hs71_f(s.x), s.constr_violation)),
        progress=True,
    )
    nits, values, expected, violations = np.array(seen).T
    assert_array_equal(nits, np.arange(1, result.nit + 1))
    assert_array_equal(values, expected)
    assert_array_equal(result.history["fun"], [hs71_f(HS71_START), *values])
    assert violations[-1] == result.constr_violation
    assert_allclose(result.jac, hs71_grad(result.x))
    assert_is_hs71(pickle.loads(pickle.dumps(result)))
    assert "constr_violation" in repr(result)


@pytest.mark.parametrize("most", [0, 1, 2, 5])
def test_maxiter_and_a_callback_stop_it(most):
    result = Rising(200).solve(maxiter=most)
    assert (result.status, result.nit) == (Status.MAX_ITERATIONS, most)
    result = Rising(200).solve(callback=lambda state: state.nit > most)
    assert (result.status, result.nit) == (Status.STOPPED, most + 1)


def test_max_time():
    assert solve_hs71(max_time=0).status is Status.MAX_TIME


def counted_hs71(calls, failing_call=None):
    def counted(function):
        def call(x):
            calls.append(None)
            if len(calls) == failing_call:
                raise KeyboardInterrupt
            return function(x)

        return call

    constraints = [
        NonlinearConstraint(counted(c.fun), c.lb, c.ub, counted(c.jac)) for c in hs71_constraints()
    ]
    return {"f": counted(hs71_f), "grad": counted(hs71_grad), "constraints": constraints}


@pytest.mark.parametrize("most", [0, 1, 2, 3, 4, 5, 6, 9, 20, 45])
def test_max_calls_counts_the_constraints_too_and_ctrl_c_keeps_the_point(most):
    result = solve_hs71(**counted_hs71(calls := []), max_calls=most)
    assert result.status is Status.MAX_CALLS and len(calls) == most
    with pytest.raises(KeyboardInterrupt) as caught:
        solve_hs71(**counted_hs71([], most + 1))
    assert_array_equal(caught.value.partial_result.x, result.x)


SOLVES = {
    "small": solve_hs71,
    "differences": lambda **k: solve_hs71(
        grad=None, constraints=hs71_constraints(has_jacobians=False), **k
    ),
    "operator": lambda **k: Rising(150).solve("operator", **k),
    "sparse": lambda **k: Rising(150).solve("sparse", **k),
    "matrices": lambda **k: Rising(150).solve("matrices", **k),
}


@pytest.mark.parametrize("solve", SOLVES.values(), ids=SOLVES)
def test_a_run_that_is_resumed_again_and_again_repeats_bit_for_bit(solve, path):
    whole = solve()
    for stop in (*range(1, whole.nit - 1, 2), None):
        parts = solve(maxiter=stop, checkpoint=path, resume=True)
    assert whole.success and parts.success
    assert_array_equal(parts.x, whole.x)


@pytest.mark.parametrize("name", SOLVES)
def test_a_checkpoint_of_a_release_resumes_with_all_its_entries(name, path, monkeypatch):
    """Each file is from a run that was stopped half way. Never write them again."""
    shutil.copy(Path(__file__).parents[1] / f"checkpoint/format_4/constrained/{name}.npz", path)
    with np.load(path) as file:
        stored = dict(file)
    restored, begin = {}, Run.begin
    with monkeypatch.context() as patch:
        patch.setattr(Run, "begin", lambda run: (begin(run), restored.update(entries(run.parts))))
        SOLVES[name](checkpoint=path, resume=True, maxiter=int(stored["state.nit"]))
    parts = "state.outer.", "state.lagrangian.", "state.kkt."
    own = [key for key in stored if key.startswith(parts)]
    assert "state.lagrangian.multipliers" in own
    for key in own:
        assert_array_equal(restored[key], stored[key], key)
    result = SOLVES[name](checkpoint=path, resume=True)
    assert result.success, result.message
    assert_allclose(result.x, SOLVES[name]().x, atol=1e-6)


@pytest.mark.parametrize(
    "others",
    [[], hs71_constraints()[:1], hs71_constraints((1, 2))],
    ids=["none", "fewer", "changed"],
)
def test_a_checkpoint_of_other_constraints_is_refused(path, others):
    solve_hs71(maxiter=2, checkpoint=path)
    with pytest.raises(ValueError, match="another problem's"):
        solve_hs71(checkpoint=path, resume=True, constraints=others)


def test_with_a_warm_start():
    problem, warm = Rising(400), trgpu.WarmStart()
    for _ in range(2):
        problem.assert_solved(problem.solve("operator", warm_start=warm))


def test_with_operators_nothing_is_formed_and_only_scalars_leave_a_gpu(monkeypatch):
    size = 40_000
    monkeypatch.setattr(Curvature, "matrix", None)
    problem = Rising(size, noise=1)
    with quick_machine() as machine:
        make_backend("cuda:0", 1, "float64")
        seen = []
        result = problem.solve(
            "operator", "cuda", callback=lambda _: seen.append(machine.counters.snapshot())
        )
        assert result.success and result.device == "cuda:0" and result.constr_violation < 1e-8
    steps = [after - before for before, after in pairwise(seen)]
    # A wait brings a few sums from each of 40 blocks.
    assert all(step.bytes_to_host <= 8 * 40 * 12 * step.synchronisations for step in steps)
    assert sum(step.bytes_to_device for step in steps) < 8 * size / 10


def test_nested_variables():
    def product(x):
        return x["a"].prod() * x["b"]

    def hess(x, y):
        flat = np.r_[x["a"], x["b"]]
        return y[0] * (1 - np.eye(3)) * flat.prod() / np.outer(flat, flat)

    constraints = [
        NonlinearConstraint(product, 8, 8, hess=hess),
        LinearConstraint([0, 0, 1], 4, np.inf),
    ]
    start = {"a": np.ones(2), "b": 1.0}
    result = trgpu.minimize(
        lambda x: x["a"].sum() + x["b"],
        None,
        None,
        start,
        bounds=(0.1, None),
        constraints=constraints,
    )
    assert result.success
    assert_allclose([*result.x["a"], result.x["b"]], [2**0.5, 2**0.5, 4])


@pytest.mark.parametrize("unit", [1.0, 1e-20])
@pytest.mark.parametrize(("size", "form"), [(5, None), (5, np.asarray), (300, sparse.csr_array)])
def test_a_fit(size, form, unit):
    A = np.eye(2 * size, size) + np.eye(2 * size, size, -1) + np.eye(2 * size, size, -size)
    b, ones = np.cos(np.arange(2 * size)), np.ones((1, size))
    jac = form and (lambda x: form(unit * A))
    total = LinearConstraint(ones, 1, 1)
    fit = trgpu.least_squares(lambda x: unit * (A @ x - b), jac, np.zeros(size), constraints=total)
    *x, y = np.linalg.solve(
        np.block([[A.T @ A, ones.T], [ones, np.zeros((1, 1))]]), np.r_[A.T @ b, 1]
    )
    assert fit.success and fit.stderr is None and fit.optimality < 1e-6 * unit**2
    assert_allclose(fit.x, x, atol=1e-7)
    assert_allclose(fit.multipliers[0], y * unit**2, rtol=1e-5)
    assert_allclose([fit.cost, fit.history["fun"][-1]], fit.fun @ fit.fun / 2)


def test_a_robust_fit_of_a_curve():
    t = np.linspace(0, 3, 40)
    y = 0.7 * np.exp(-t) + 0.3 * np.exp(-5 * t) + (t == t[9])

    def residual(p):
        return p[0] * np.exp(-p[1] * t) + p[2] * np.exp(-p[3] * t) - y

    constraints = [
        LinearConstraint([1, 0, 1, 0], 1, 1),
        {"type": "ineq", "fun": lambda p: p[3] - 2 * p[1]},
    ]
    fit = trgpu.least_squares(
        residual, None, np.ones(4), loss="cauchy", f_scale=0.01, constraints=constraints
    )
    assert fit.success
    assert_allclose(fit.x, [0.7, 1, 0.3, 5], rtol=0.01)


@pytest.mark.parametrize("size", [3, 3000])
@pytest.mark.parametrize("library", ["torch", "jax"])
def test_automatic_derivatives(library, size):
    xp = require("torch" if library == "torch" else "jax.numpy")
    derive = getattr(trgpu, f"from_{library}")
    fun, jac = derive(lambda x: xp.cosh(x) - 2, residual=True)
    constraint = NonlinearConstraint(fun, -np.inf, 0, jac)
    result = trgpu.minimize(
        *derive(lambda x: ((x - 3) ** 2).sum()), np.linspace(0, 1, size), constraints=constraint
    )
    assert result.success
    assert_allclose(result.x, np.arccosh(2))


def test_a_modules_parameters():
    torch = require("torch")
    layer = torch.nn.Linear(2, 1, bias=False).double()
    fun, jac = trgpu.from_torch(lambda x: x["weight"].square().sum(), residual=True)
    result = trgpu.minimize_parameters(
        layer.weight.sum, layer, constraints=NonlinearConstraint(fun, 2, 2, jac)
    )
    assert result.success
    assert_allclose(layer.weight.detach(), -1)


SLSQP_CONSTRAINTS = (
    {"type": "ineq", "fun": lambda x, least: x.prod() - least, "args": [25]},
    {"type": "EQ", "fun": lambda x: [x @ x - 40], "jac": lambda x: 2 * x},
)


def through_scipy(method=trgpu.scipy_method, **options):
    return scipy.optimize.minimize(
        hs71_f, HS71_START, method=method, bounds=[(1, 5)] * 4, **options
    )


def test_code_for_slsqp():
    options = {"ftol": 1e-12, "maxiter": 100, "eps": 1e-8, "disp": False, "iprint": 1}
    result = through_scipy(constraints=SLSQP_CONSTRAINTS, options=options, callback=lambda x: x[0])
    assert result.status == 0
    assert_is_hs71(result)


def test_code_for_trust_constr(capsys):
    options = {
        "gtol": 1e-10,
        "xtol": 1e-12,
        "barrier_tol": 1e-10,
        "verbose": 1,
        "initial_tr_radius": 1,
    }
    given = {"jac": hs71_grad, "hess": scipy.optimize.BFGS(), "constraints": hs71_constraints()}
    for method in ("trust-constr", trgpu.scipy_method):
        seen = []
        result = through_scipy(
            method,
            options=options,
            callback=lambda x, s, seen=seen: seen.append(s.constr_violation),
            **given,
        )
        assert (
            result.success and seen and result.constr_violation < 1e-8 and capsys.readouterr().out
        )
        assert_allclose(np.concatenate(result.v[:2]), HS71_Y, rtol=1e-4)
    assert through_scipy(callback=lambda x, state: True, **given).status == 99


def test_scipys_status_for_constraints_that_cannot_be_met():
    assert through_scipy(constraints={"type": "ineq", "fun": lambda x: -x[0]}).status == 4


def test_a_pattern_for_differences():
    size, calls = 1500, []

    def squares(x):
        calls.append(None)
        return x * x

    constraint = NonlinearConstraint(squares, 0, 1, finite_diff_jac_sparsity=sparse.identity(size))
    result = trgpu.minimize(
        np.sum, np.ones_like, lambda x, v: 0 * v, np.zeros(size), constraints=constraint
    )
    assert result.success and len(calls) < size
    assert_allclose(result.x, -1)


BAD = [
    (5, TypeError, "constraints must be a LinearConstraint"),
    ([scipy.optimize.Bounds(0, 1)], TypeError, r"constraints\[0\].*Pass that as bounds"),
    ({"fun": sum}, ValueError, 'constraints must have the key "type"'),
    ({"type": "le", "fun": sum}, ValueError, 'constraints\\["type"\\] must be one of'),
    ({"type": "eq", "fun": 1}, TypeError, '"fun"\\] must be callable'),
    (NonlinearConstraint(sum, 0, 1, jac="exact"), TypeError, r"constraints\.jac must be callable"),
    (NonlinearConstraint(sum, 1, 0), ValueError, "constraints must have lb <= ub"),
    (NonlinearConstraint(sum, np.nan, 0), ValueError, "constraints must have lb <= ub"),
    (NonlinearConstraint(sum, [0, 0], [1, 1, 1]), ValueError, "2 numbers in lb, but 3"),
    (NonlinearConstraint(np.sin, [0, 0], 1), ValueError, "constraints has 4 rows, but"),
    (NonlinearConstraint(sum, 0, 1, keep_feasible=True), ValueError, "keep_feasible"),
    (
        NonlinearConstraint(lambda x: None, 0, 1),
        TypeError,
        r"constraints\.fun must return an array",
    ),
    (
        NonlinearConstraint(np.sin, 0, 1, np.cos),
        ValueError,
        r"constraints\.jac's result must have shape \(4, 4\)",
    ),
    (
        NonlinearConstraint(sum, 0, 1, hess=lambda x, y: np.eye(3)),
        ValueError,
        r"constraints\.hess must have shape",
    ),
    (
        LinearConstraint([1, 1], 0, 1),
        ValueError,
        r"constraints\.A must have a column for each of the 4",
    ),
]


@pytest.mark.parametrize(("given", "kind", "words"), BAD, ids=range(len(BAD)))
def test_bad_constraints_are_named(given, kind, words):
    with pytest.raises(kind, match=words):
        solve_hs71(constraints=given)


def test_other_refusals():
    with pytest.raises(ValueError, match="ctol must be"):
        solve_hs71(ctol=-1)
    with pytest.raises(ValueError, match="constraints with no jac is for at most 1000"):
        trgpu.minimize(
            np.sum, np.ones_like, None, np.ones(1001), constraints={"type": "eq", "fun": sum}
        )
