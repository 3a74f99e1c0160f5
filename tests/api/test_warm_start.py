"""A warm start changes what a solve costs, and never what it finds."""

import copy
import gc
import pickle
import weakref

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sparse
from numpy.testing import assert_allclose

import trgpu
from tests.cases import hessians
from tests.cases.hessians import SUITED, grid, solve, target_for
from tests.support import require


def calls(result):
    assert result.success, result.message
    return result.nfev + result.njev + result.nhev


def assert_solved(result, matrix):
    assert result.success
    assert_allclose(result.x, target_for(matrix), atol=1e-4)


@pytest.mark.parametrize("name", SUITED)
def test_what_was_learned_serves_a_similar_problem(name):
    matrix, warm = SUITED[name][0](), trgpu.WarmStart()
    solve(matrix, warm_start=warm)
    result = solve(1.1 * matrix, warm_start=warm)
    assert_solved(result, matrix)
    assert result.preconditioner == SUITED[name][1]
    assert calls(result) < 0.9 * calls(solve(1.1 * matrix))


def test_on_every_back_end(device):
    matrix, warm = grid(40, 41), trgpu.WarmStart()
    first, second = (solve(matrix, warm_start=warm, device=device) for _ in range(2))
    assert_solved(second, matrix)
    assert second.products < 0.7 * first.products


SIZE = 3600
OF_ONE_SIZE = {
    "chain": lambda: grid(SIZE),
    "square": lambda: grid(60, 60),
    "oblong": lambda: grid(40, 90),
    "mesh": lambda: hessians.mesh(SIZE),
    "blocks": lambda: hessians.blocks(SIZE // 4, 4),
    "badly scaled": lambda: sparse.diags(np.geomspace(1e-3, 1e3, SIZE), format="csr"),
    "easy": lambda: grid(60, 60, shift=10),
}


@pytest.mark.parametrize("first", OF_ONE_SIZE)
@pytest.mark.parametrize("as_matrix", [False, True])
def test_an_unrelated_problem_costs_little_more(first, as_matrix):
    def run(name, **options):
        matrix = OF_ONE_SIZE[name]()
        if as_matrix:
            options["hess"] = lambda x, A, target: A + sparse.diags(3e-5 * (x - target) ** 2)
        result = solve(matrix, **options)
        assert_solved(result, matrix)
        return result.nfev + result.njev + result.products

    for second in OF_ONE_SIZE.keys() - {first}:
        run(first, warm_start=(warm := trgpu.WarmStart()))
        assert run(second, warm_start=warm) <= 1.3 * run(second), second


KINDS = [
    {},
    {"hvp": None},
    {"hess": lambda x, A, target: A + sparse.diags(3e-5 * (x - target) ** 2)},
    {"hess": "l-bfgs"},
    {"hess": "l-sr1"},
    {"bounds": (-0.8, 0.9)},
    {"scale": 2.0},
    {"precond": False},
    {"precond": lambda x, r, *args: r},
    {"method": "steihaug"},
    {"method": "newton"},
]


@pytest.mark.parametrize("shape", [(3, 4), (20, 21)], ids=str)
def test_any_kind_of_solve_may_follow_any_other(shape):
    matrix, warm = grid(*shape, shift=0.05), trgpu.WarmStart()
    expected = [solve(matrix, **options).x for options in KINDS]
    for k in np.random.default_rng(0).integers(len(KINDS), size=30).repeat(2):
        result = solve(matrix, warm_start=warm, **KINDS[k])
        assert result.success
        assert_allclose(result.x, expected[k], atol=1e-6)


def test_a_start_at_the_solution_or_where_b_vanishes():
    warm, quartic = trgpu.WarmStart(), (lambda x: (x**4 + x).sum(), lambda x: 4 * x**3 + 1)
    for start in (1.0, -(0.25 ** (1 / 3)), 0.0, 1.0):
        result = trgpu.minimize(
            *quartic, lambda x, v: 12 * x * x * v, np.full(200, start), warm_start=warm
        )
        assert result.success
        assert_allclose(result.x, -(0.25 ** (1 / 3)))


def test_the_radius_is_carried():
    def far(**options):
        weights = np.geomspace(1, 1e4, 200)
        target = 1e6 / weights**2
        callables = lambda x: weights @ (x - target) ** 2, lambda x: 2 * weights * (x - target)
        return trgpu.minimize(
            *callables, lambda x, v: 2 * weights * v, 0 * target, method="steihaug", **options
        )

    warm = trgpu.WarmStart()
    first, second = far(warm_start=warm), far(warm_start=warm)
    assert (
        second.history["radius"][0] > first.history["step_norm"].max() >= first.history["radius"][0]
    )


MATRIX = grid(33, 34, shift=1e-3)
DATA = MATRIX @ target_for(MATRIX)


def residual(x):
    return MATRIX @ x + 1e-3 * x**3 - DATA


def jacobian(x):
    return MATRIX + sparse.diags(3e-3 * x * x)


def energy(x):
    return x @ (MATRIX @ x) / 2 + 1e-3 * (x**4).sum() / 4 - DATA @ x


def with_parameters(start, **options):
    torch = require("torch")
    x, matrix = torch.tensor(start, requires_grad=True), torch.tensor(MATRIX.toarray())

    def loss():
        return x @ matrix @ x / 2 + 1e-3 * (x**4).sum() / 4 - torch.tensor(DATA) @ x

    return trgpu.minimize_parameters(loss, [x], **options)


FRONT_ENDS = {
    "least_squares": lambda x0, **k: trgpu.least_squares(residual, jacobian, x0, **k),
    "root": lambda x0, **k: trgpu.root(residual, jacobian, x0, **k),
    "root with no Jacobian": lambda x0, **k: trgpu.root(residual, None, x0, **k),
    "scipy_method": lambda x0, **k: scipy.optimize.minimize(
        energy,
        x0,
        jac=residual,
        hessp=lambda x, v: jacobian(x) @ v,
        method=trgpu.scipy_method,
        options=k,
    ),
    "minimize_parameters": with_parameters,
}


@pytest.mark.parametrize("run", FRONT_ENDS.values(), ids=FRONT_ENDS)
def test_every_front_end_takes_one(run):
    warm = trgpu.WarmStart()
    first, second = (run(np.zeros(DATA.size), warm_start=warm) for _ in range(2))
    assert second.success and abs(residual(np.ravel(second.x))).max() < 1e-7
    assert second.products < 0.8 * first.products


@pytest.mark.parametrize(
    ("size", "dtype", "words"),
    [(201, "float64", "size 200.*201"), (200, "float32", "dtype float64.*float32")],
)
def test_another_size_or_dtype_is_refused(size, dtype, words):
    solve(grid(200), warm_start=(warm := trgpu.WarmStart()))
    with pytest.raises(ValueError, match=f"warm_start.*{words}"):
        solve(grid(size), dtype=dtype, warm_start=warm)
    assert solve(grid(200), warm_start=warm).success


def test_another_device_is_refused(gpu):
    solve(grid(200), warm_start=(warm := trgpu.WarmStart()))
    with pytest.raises(ValueError, match=r"warm_start.*device cpu.*cuda"):
        solve(grid(200), warm_start=warm, device=gpu)


@pytest.mark.parametrize("given", [True, trgpu.WarmStart, np.zeros(3)], ids=["flag", "class", "x"])
def test_anything_else_is_refused(given):
    with pytest.raises(TypeError, match="warm_start must be"):
        solve(grid(3), warm_start=given)


def test_it_serves_one_solve_at_a_time():
    warm = trgpu.WarmStart()
    with pytest.raises(ValueError, match="warm_start is in use"):
        solve(grid(200), warm_start=warm, callback=lambda _: solve(grid(200), warm_start=warm))
    assert solve(grid(200), warm_start=warm).success


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt, "max_calls"])
@pytest.mark.parametrize("name", ["grid", "arrow", "convolution"])
def test_it_is_usable_after_a_solve_is_cut_off_at_any_call(error, name):
    matrix = SUITED[name][0]()
    cold = solve(matrix)
    for last in range(1, cold.nhev, 4):
        warm, count = trgpu.WarmStart(), iter(range(last))

        def hvp(*given, count=count):
            if next(count, None) is None:
                raise error
            return hessians.hvp(*given)

        if error == "max_calls":
            assert not solve(matrix, warm_start=warm, max_calls=last).success
        else:
            with pytest.raises(error):
                solve(matrix, hvp, warm_start=warm)
        result = solve(matrix, warm_start=warm)
        assert_solved(result, matrix)
        assert calls(result) < 1.5 * calls(cold)


def test_an_error_in_a_callback_loses_nothing():
    matrix, warm = grid(60, 61), trgpu.WarmStart()
    first = solve(matrix, warm_start=warm)
    with pytest.raises(ZeroDivisionError):
        solve(matrix, warm_start=warm, callback=lambda state: 1 / 0)
    assert solve(matrix, warm_start=warm).products < 0.7 * first.products


def test_a_warm_run_can_be_checkpointed_and_resumed(path):
    matrix, warm = grid(60, 61), trgpu.WarmStart()
    first = solve(matrix, warm_start=warm)
    solve(matrix, warm_start=warm, checkpoint=path, maxiter=2)
    solve(grid(3660), warm_start=warm)
    resumed = solve(matrix, warm_start=warm, checkpoint=path, resume=True)
    assert_solved(resumed, matrix)
    assert resumed.preconditioner
    assert solve(matrix, warm_start=warm).products < 0.7 * first.products


@pytest.mark.parametrize("run", [FRONT_ENDS["least_squares"], FRONT_ENDS["scipy_method"]])
def test_a_result_does_not_keep_it_alive_nor_it_the_problem(run):
    warm = trgpu.WarmStart()
    result = run(np.zeros(DATA.size), warm_start=warm)
    selector = weakref.ref(warm._memory.selectors[0])
    del warm
    gc.collect()
    assert selector() is None and result.success

    matrix, warm = grid(30, 31), trgpu.WarmStart()
    args, data = (matrix, target_for(matrix)), weakref.ref(matrix)
    trgpu.minimize(hessians.f, hessians.grad, hessians.hvp, 0 * args[1], args=args, warm_start=warm)
    del matrix, args
    gc.collect()
    assert data() is None


def test_a_copy_is_empty():
    solve(grid(200), warm_start=(warm := trgpu.WarmStart()))
    assert repr(warm) == "<trgpu.WarmStart, for 200 float64 variables on cpu>"
    for other in (copy.deepcopy(warm), pickle.loads(pickle.dumps(warm))):
        assert solve(grid(300), warm_start=other).success
