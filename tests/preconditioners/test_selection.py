"""Which preconditioner ``auto`` selects from products alone, and what that saves, in counts."""

import functools
import tracemalloc
from functools import partial

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import trgpu
from tests.cases import hessians
from tests.cases.hessians import SUITED, grid, solve, target_for
from tests.cuda.emulated import emulated_gpu
from trgpu._api import assembly
from trgpu._backends.base import Backend
from trgpu._preconditioners import candidates, costs, multigrid
from trgpu._preconditioners.selection import Selector

every_problem = pytest.mark.parametrize("name", SUITED)


@functools.cache
def matrix_named(name):
    return SUITED[name][0]()


def calls(result):
    return result.njev + result.nhev


def assert_solved(result, matrix, tolerance=1e-6):
    assert result.success, result
    np.testing.assert_allclose(trgpu.to_device(result.x, "cpu"), target_for(matrix), atol=tolerance)


@every_problem
def test_the_right_one_is_learned_and_saves_most_of_the_products(name):
    matrix = matrix_named(name)
    learned, plain = solve(matrix), solve(matrix, precond=False, maxiter=100)
    assert_solved(learned, matrix)
    assert (learned.preconditioner, plain.preconditioner) == (SUITED[name][1], None)
    assert calls(learned) < calls(plain) / (1.5 if name == "decaying" else 3)


def test_uncentred_data_costs_little_more_than_with_the_right_scale():
    matrix = hessians.uncentred(800)
    learned = solve(matrix, rtol=1e-8)
    scaled = solve(matrix, rtol=1e-8, precond=False, scale=matrix.diagonal() ** 0.5)
    assert learned.success and learned.preconditioner == "diagonal"
    assert calls(learned) < 2 * calls(scaled)


def test_a_mesh_gets_multigrid():
    matrix = hessians.mesh(20_000)
    learned, plain = solve(matrix), solve(matrix, precond=False)
    assert_solved(learned, matrix)
    assert learned.preconditioner == "multigrid" and calls(learned) < calls(plain) / 3


@every_problem
def test_with_differenced_products(name):
    matrix = matrix_named(name)
    learned = solve(matrix, hvp=None)
    assert_solved(learned, matrix)
    assert learned.preconditioner == SUITED[name][1]
    assert learned.nhev == 0 < learned.products < learned.njev < 3 * calls(solve(matrix))


@pytest.mark.parametrize("name", ["chain", "arrow", "grid", "convolution"])
def test_with_bounds(name):
    matrix, bounds = matrix_named(name), (-0.8, 0.9)
    learned, plain = (solve(matrix, bounds=bounds, rtol=1e-9, precond=p) for p in (None, False))
    assert learned.success and np.isin(learned.x, bounds).sum() > 20
    assert learned.fun == pytest.approx(plain.fun, rel=1e-8)
    assert learned.preconditioner and calls(learned) < calls(plain)


@pytest.mark.parametrize("name", ["chain", "grid", "convolution"])
def test_in_float32(name):
    result = solve(matrix_named(name), dtype="float32")
    assert_solved(result, matrix_named(name), 1e-2)
    assert result.preconditioner == SUITED[name][1] and result.x.dtype == "float32"


@pytest.mark.parametrize("name", ["chain", "grid"])
def test_with_a_scale(name):
    matrix = matrix_named(name)
    result = solve(matrix, scale=np.linspace(1, 3, matrix.shape[0]))
    assert_solved(result, matrix)
    assert result.preconditioner == SUITED[name][1]


@pytest.mark.parametrize("shape", [(4000,), (80, 80)])
def test_with_negative_curvature(shape):
    matrix = grid(*shape, shift=0) * 100
    x0 = 0.01 * hessians.rng().standard_normal(matrix.shape[0])
    problem = (
        lambda x: x @ (matrix @ x) / 2 + ((x * x - 1) ** 2).sum() / 4,
        lambda x: matrix @ x + x * (x * x - 1),
        lambda x, v: matrix @ v + (3 * x * x - 1) * v,
        x0,
    )
    learned, plain = (trgpu.minimize(*problem, rtol=1e-8, precond=p) for p in (None, False))
    assert learned.success and learned.fun < 0.3 * problem[0](x0)
    assert learned.preconditioner and calls(learned) < calls(plain) / 2


@pytest.mark.parametrize("form", [lambda matrix: matrix, aslinearoperator])
def test_a_fit_learns_from_the_products_of_its_jacobian(form):
    root = grid(3000, shift=1e-2)
    target = target_for(root)
    problem = (lambda x: root @ (x - target), lambda x: form(root), np.zeros(3000))
    learned, plain = (trgpu.least_squares(*problem, precond=p) for p in (None, False))
    assert_solved(learned, root)
    assert learned.preconditioner == "band" and learned.products < plain.products / 10


def test_products_barely_grow_with_a_grid():
    def products(side):
        matrix = grid(side, side, shift=side**-2)
        load = np.sin(7 * np.linspace(0, 1, side * side)) / side**2
        result = trgpu.minimize(
            lambda x: x @ (matrix @ x) / 2 + (x**4).sum() / 4 / side**2 - load @ x,
            lambda x: matrix @ x + x**3 / side**2 - load,
            lambda x, v: matrix @ v + 3 * x * x / side**2 * v,
            np.zeros(side * side),
            rtol=1e-6,
        )
        assert result.success
        return result.products

    assert products(400) < 2 * products(100)


def test_nothing_is_spent_on_an_easy_problem():
    matrix = grid(50, 50, shift=100)
    learned, plain = solve(matrix, rtol=1e-6), solve(matrix, rtol=1e-6, method="gltr")
    assert learned.preconditioner is None and learned.products == plain.products


def test_little_is_spent_where_there_is_nothing_to_learn():
    size = 100_000
    spectrum, mirror = np.geomspace(1, 1e3, size), hessians.rng().standard_normal((2, size))

    class Scrambled:
        """A diagonal in a basis that spreads each variable over all."""

        shape = (size, size)

        def astype(self, dtype):
            return self

        def __matmul__(self, v):
            waves = np.fft.rfft(v * np.sign(mirror[0])) * spectrum[::2].take(
                range(size // 2 + 1), mode="clip"
            )
            return np.fft.irfft(waves) * np.sign(mirror[0])

    learned, plain = (solve(Scrambled(), rtol=1e-6, precond=p) for p in (None, False))
    assert learned.success and calls(learned) < 1.25 * calls(plain)


@pytest.mark.parametrize("fault", [np.nan, 0.0, -1.0])
def test_a_faulty_preconditioner_costs_time_and_never_the_answer(fault, monkeypatch):
    sound, applied = multigrid.Multigrid.__call__, []

    def faulty(self, r, factor):
        applied.append(None)
        return sound(self, r, factor) * (fault if len(applied) > 15 else 1)

    monkeypatch.setattr(multigrid.Multigrid, "__call__", faulty)
    assert_solved(solve(matrix_named("grid")), matrix_named("grid"))
    assert len(applied) > 15


def test_one_that_stops_paying_is_dropped(monkeypatch):
    sound, applied = candidates.band_inverse, []
    harm = np.geomspace(1, 1e8, 3000)

    def harmful(inverse, r, factor):
        applied.append(None)
        return inverse(r, factor) if len(applied) < 5 else factor * harm * r

    monkeypatch.setattr(candidates, "band_inverse", lambda *given: partial(harmful, sound(*given)))
    result = solve(matrix_named("chain"))
    assert_solved(result, matrix_named("chain"))
    assert calls(result) < 1.5 * calls(solve(matrix_named("chain"), precond=False))


def test_one_that_does_not_fit_in_memory_is_gone_without(monkeypatch):
    def refuse(*arguments):
        raise MemoryError

    monkeypatch.setattr(multigrid.Multigrid, "renew", refuse)
    result = solve(matrix_named("grid"))
    assert_solved(result, matrix_named("grid"))
    assert result.preconditioner != "multigrid"


def test_products_that_are_not_finite_on_a_unit_vector_are_only_gone_without():
    def hvp(x, v, *args):
        return hessians.hvp(x, v, *args) * (np.nan if np.count_nonzero(v) == 1 else 1)

    assert_solved(solve(matrix_named("chain"), hvp=hvp), matrix_named("chain"))


@pytest.mark.parametrize(
    ("shape", "vectors"), [((60_000,), 30), ((250, 250), 60), ((250, 250), 10)]
)
def test_what_is_learned_keeps_to_the_budget(shape, vectors, monkeypatch):
    matrix = grid(*shape)
    vector = 8 * matrix.shape[0]
    monkeypatch.setattr(Backend, "budget", vectors * vector)
    monkeypatch.setattr(costs, "_PAIRS_SHARE", 0)
    args, region = (matrix, target_for(matrix)), trgpu.TrustRegion(lanczos_memory=0)
    problem = (hessians.f, hessians.grad, hessians.hvp, np.zeros(matrix.shape[0]))
    tracemalloc.start()
    try:
        result = trgpu.minimize(*problem, args=args, rtol=1e-6, trust_region=region)
        peak = tracemalloc.get_traced_memory()[1] / vector
    finally:
        tracemalloc.stop()
    assert result.success and peak < 16 + vectors
    assert (result.preconditioner in ("band", "multigrid")) == (vectors > 10)


@every_problem
@pytest.mark.parametrize("options", [{}, {"hvp": None}, {"bounds": (-0.8, 0.9)}], ids=str)
def test_a_run_that_is_resumed_again_and_again_repeats_bit_for_bit(name, options, tmp_path):
    matrix, options = matrix_named(name), {"rtol": 1e-8, **options}
    whole, path = solve(matrix, maxiter=60, **options), tmp_path / "run.npz"
    for stop in (*range(3, whole.nit, max(whole.nit // 4, 1)), 60):
        parts = solve(matrix, maxiter=stop, checkpoint=path, resume=True, **options)
    np.testing.assert_array_equal(parts.x, whole.x)
    assert parts.preconditioner == whole.preconditioner


ON_A_GPU = {
    "chain": (lambda: grid(700), "band"),
    "arrow": (lambda: hessians.with_dense_rows(grid(700, shift=0), [0, 699]), "band"),
    "torus": (lambda: grid(48, 48, periodic=True), "multigrid"),
    "convolution": (lambda: hessians.convolution(500), "circulant"),
    "decaying": (lambda: hessians.decaying(300), "recycling"),
}


@pytest.mark.parametrize("name", ON_A_GPU)
def test_a_gpu_learns_the_same(gpu, name):
    build, expected = ON_A_GPU[name]
    on_gpu, on_cpu = (solve(build(), device=device, rtol=1e-9) for device in (gpu, "cpu"))
    assert_solved(on_gpu, build(), 1e-4)
    assert on_gpu.preconditioner == on_cpu.preconditioner == expected
    assert on_gpu.products == pytest.approx(on_cpu.products, rel=0.2)


@pytest.mark.parametrize("name", ["band", "multigrid"])
def test_no_vector_leaves_the_gpu_to_learn_or_apply_one(name):
    matrix = grid(12_000) if name == "band" else hessians.mesh(12_000)
    with emulated_gpu() as counters:
        backend = hessians.make_backend("cuda:0", 12_000, "float64")
        prober, before = hessians.prober_of(matrix, backend), counters.bytes_to_host
        compressed, _ = hessians.compressed_hessian_of(matrix, backend)
        candidate = hessians.candidates_for(compressed)[name]
        assert candidate.learn(prober)
        inverse = candidate.set_up(trgpu._problems.metric.Metric(backend))
        assert backend.norm(inverse.apply(backend.noise(backend.empty(), 0))) > 0
        assert counters.bytes_to_host - before < 2 * 12_000


@pytest.mark.parametrize("name", ["chain", "grid", "convolution"])
def test_what_one_run_has_learned_serves_a_changed_problem(name, monkeypatch):
    matrix = matrix_named(name)
    cold = solve(1.5 * matrix, rtol=1e-8)
    selector = Selector(hessians.make_backend("cpu", matrix.shape[0], "float64"))
    monkeypatch.setattr(assembly, "Selector", lambda *given: selector)
    solve(matrix, rtol=1e-8)
    warm = solve(1.5 * matrix, rtol=1e-8)
    assert_solved(warm, matrix, 1e-3)
    assert warm.preconditioner == SUITED[name][1] and warm.products < 0.8 * cold.products
