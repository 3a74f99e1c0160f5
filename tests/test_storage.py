"""How many vectors a solve holds, and that it lets them all go."""

import gc
import tracemalloc
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import trgpu
from tests.cases.objectives import SQUARE, Problem, spied
from trgpu import TrustRegion
from trgpu._backends.base import Backend

SIZE = 100_000
VECTOR = 8 * SIZE
on_the_cpu = pytest.mark.parametrize("device", ["fused", "array"], indirect=True)


def lean_problem(size=SIZE, stiffness=30):
    """Σ dᵢ(xᵢ² − 1)²/4, whose callables allocate one vector each."""
    weights = np.geomspace(1, stiffness, size)

    def f(x):
        work = x * x
        work -= 1
        work *= work
        return weights @ work / 4

    def grad(x):
        work = x * x
        work -= 1
        work *= x
        work *= weights
        return work

    def hvp(x, v):
        work = x * x
        work *= 3
        work -= 1
        work *= v
        work *= weights
        return work

    return Problem(f, grad, hvp)


# Curvature is negative here, so runs meet the boundary and have steps rejected.
START = np.linspace(0.3, 0.6, SIZE)


@contextmanager
def traced():
    """Yield a function that gives the vectors held now, and the most that have been."""
    gc.disable()
    tracemalloc.start()
    try:
        yield lambda: tuple(size / VECTOR for size in tracemalloc.get_traced_memory())
    finally:
        tracemalloc.stop()
        gc.enable()


def peak_vectors(model="hvp", start=START, **options):
    problem = lean_problem()
    with traced() as vectors:
        result = problem.solve(start, model, **options)
        assert result.success or result.nit == options["maxiter"], result
        return vectors()[1]


# Scalars, and the array back end's temporaries of a few thousand elements.
SLACK = 0.9


@on_the_cpu
def test_steihaug_peaks_at_ten_vectors(device):
    assert peak_vectors(method="steihaug", device=device, maxiter=8) <= 10 + SLACK


def test_steihaug_leaves_a_saddle_within_ten_vectors():
    assert peak_vectors(start=np.zeros(SIZE), method="steihaug", maxiter=4) <= 10 + SLACK


@pytest.mark.parametrize("basis", [0, 6])
@pytest.mark.parametrize("method", ["auto", "gltr"])
def test_lanczos_methods_peak_at_fourteen_vectors_plus_their_budget(method, basis):
    region = TrustRegion(lanczos_memory=basis * VECTOR)
    # What ``auto`` learns has a budget of its own, which is none here.
    with patch.object(Backend, "budget", 0):
        assert peak_vectors(method=method, trust_region=region) <= 14 + basis + SLACK


def test_without_a_preconditioner_auto_stores_no_basis():
    assert peak_vectors(precond=False) <= 14 + SLACK


@pytest.mark.parametrize("method", ["subspace", "dogleg", "newton", "cauchy"])
def test_other_matrix_free_methods_peak_at_fourteen_vectors(method):
    assert peak_vectors(method=method, maxiter=8) <= 14 + SLACK


@pytest.mark.parametrize("model", ["l-bfgs", "l-sr1"])
def test_limited_memory_holds_ten_pairs_however_long_the_run(model):
    assert peak_vectors(model, method="steihaug", maxiter=18) <= 20 + 16


@pytest.mark.parametrize("options", [{}, {"scale": 2.0}, {"bounds": (-9, 9)}], ids=str)
def test_inner_loop_allocates_no_vector(options):
    diagonal, output, rises = np.geomspace(1, 100, SIZE), np.empty(SIZE), []

    def hvp(x, v):
        held, peak = vectors()
        rises.append((id(x), held, peak))
        tracemalloc.reset_peak()
        return np.multiply(diagonal, v, out=output)

    problem = Problem(lambda x: x @ (diagonal * x) / 2, lambda x: diagonal * x, hvp)
    with traced() as vectors:
        result = problem.solve(START, method="steihaug", rtol=1e-5, **options)
    longest = np.diff(result.history["nhev"]).argmax()
    first, last = result.history["nhev"][longest : longest + 2]
    _, held, peaks = np.transpose(rises[first + 4 : last - 2])
    assert held.size >= 5 and peaks.max() - held.min() < 0.1


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("hvp", {"method": "steihaug"}),
        ("hvp", {"method": "auto", "callback": lambda state: state.x is None}),
        ("hvp", {"method": "subspace", "scale": lambda x: 1 + x * x}),
        ("hvp", {"method": "dogleg", "precond": lambda x, r: r}),
        ("hvp", {"bounds": (0, 0.9)}),
        ("differenced-hvp", {"method": "newton"}),
        ("l-bfgs", {}),
    ],
)
def test_vectors_are_freed_on_return_with_the_garbage_collector_off(model, options):
    problem = lean_problem()
    with traced() as vectors:
        result = problem.solve(START, model, maxiter=3, **options)
        assert 2 <= vectors()[0] < 2.5
        del result
        assert vectors()[0] < 0.5


@pytest.mark.parametrize("trouble", [lambda v: v * np.nan, lambda v: 1 / 0], ids=["nan", "raises"])
def test_vectors_are_freed_after_a_failure(trouble):
    problem = lean_problem()._replace(hvp=lambda x, v: trouble(v))
    with traced() as vectors:
        try:
            status = problem.solve(START).status
        except ZeroDivisionError as error:
            status = error.partial_result.status
        assert status != 0 and vectors()[0] < 0.5


@pytest.mark.parametrize("form", ["sparse", "operator"])
def test_large_fit_forms_no_matrix_and_frees_its_vectors(form):
    # One full row makes JᵀJ completely dense.
    rows = scipy.sparse.vstack([scipy.sparse.eye(SIZE), np.full((1, SIZE), SIZE**-0.5)]).tocsr()
    data = rows @ START
    operator = LinearOperator(rows.shape, rows.dot, rows.T.dot, dtype=float)
    jac = rows if form == "sparse" else operator
    with traced() as vectors:
        result = trgpu.least_squares(lambda x: rows @ x - data, lambda x: jac, np.zeros(SIZE))
        assert result.success and abs(result.x - START).max() < 1e-6
        del result
        held, peak = vectors()
    assert held < 0.5 and peak < 35


@pytest.mark.parametrize(
    ("model", "options", "advice"),
    [
        ("hvp", {"method": "exact"}, "steihaug"),
        ("hvp", {"method": "hook"}, "steihaug"),
        ("hvp", {"method": "newton", "trust_region": TrustRegion(hessian_every=2)}, "steihaug"),
        ("bfgs", {}, "l-bfgs"),
        ("sr1", {}, "l-sr1"),
        ("differenced-grad", {}, "grad"),
    ],
)
def test_dense_work_at_a_million_variables_is_refused_before_allocating(model, options, advice):
    problem, start = spied(SQUARE), np.ones(10**6)
    with traced() as vectors:
        with pytest.raises(ValueError, match=f"1000000.*{advice}"):
            problem.solve(start, model, **options)
        assert vectors()[1] < 0.5 and problem.f.calls == 0


def test_dense_subproblem_at_a_million_variables_is_refused():
    with pytest.raises(ValueError, match=r"exact.*1000000.*steihaug"):
        trgpu.solve_subproblem(lambda v: v, np.ones(10**6), 1.0, method="exact")


@pytest.mark.parametrize("model", ["l-bfgs", "l-sr1"])
def test_limited_memory_solves_a_million_variables(model):
    weights = np.resize([1.0, 2.0, 5.0], 10**6)
    problem = Problem(lambda x: x @ (weights * x) / 2, lambda x: weights * x, None)
    result = problem.solve(np.ones(10**6), model, rtol=1e-3)
    assert result.success and abs(result.x).max() < 1e-2


def test_spare_vectors_are_given_back_before_a_sparse_hessian_is_assembled():
    problem, weights, seen = lean_problem(), np.geomspace(1, 30, SIZE), []

    def hess(x):
        seen.append(vectors()[0])
        return scipy.sparse.diags(weights * (3 * x * x - 1))

    with traced() as vectors:
        result = trgpu.minimize(problem.f, problem.grad, None, START, hess=hess, method="gltr")
        peak = vectors()[1]
    assert result.success and max(seen) < 7 and peak > 14
