"""What learned preconditioners ask of a GPU: launches, waits and kernels to compile."""

import numpy as np
import pytest
import scipy.fft
import scipy.sparse as sparse

import trgpu
from tests.cases import hessians
from tests.cases.hessians import candidates_for, compressed_hessian_of, grid, prober_of
from tests.cuda.emulated import emulated_machine, quick_machine
from tests.preconditioners.test_partitioned_band import band_of
from trgpu._backends import cuda_kernels
from trgpu._backends.devices import make_backend
from trgpu._preconditioners import circulant, multigrid, scattered
from trgpu._preconditioners.band import band_inverse
from trgpu._problems.metric import Metric

MILLION = 10**6


def cost_of(machine, work):
    before = machine.counters.snapshot()
    work()
    cost = machine.counters - before
    return cost.launches + cost.array_operations, cost.synchronisations


@pytest.mark.parametrize(
    ("width", "in_blocks", "most"), [(0, 0, 1), (3, 1, 1), (1, 0, 3), (8, 0, 3), (9, 0, 10)]
)
def test_a_bands_apply_takes_few_launches_and_no_wait(width, in_blocks, most):
    with quick_machine() as machine:
        backend = make_backend("cuda:0", MILLION, "float64")
        band = backend.xp.asarray(band_of(MILLION, width, in_blocks))
        inverse, r = band_inverse(backend, band, 1e-14), backend.noise(backend.empty(), 0)
        launches, waits = cost_of(machine, lambda: inverse(r, 1.0))
    assert launches <= most and waits == 0


def cost_of_a_cycle(matrix):
    with quick_machine() as machine:
        backend = make_backend("cuda:0", matrix.shape[0], "float64")
        candidate = candidates_for(compressed_hessian_of(matrix, backend)[0])["multigrid"]
        assert candidate.learn(prober_of(matrix, backend))
        cycle, r = candidate.set_up(Metric(backend)), backend.noise(backend.empty(), 0)
        return cost_of(machine, lambda: cycle.apply(r))


@pytest.mark.parametrize("shape", [(1000, 1000), (100, 100, 100)], ids=str)
def test_a_cycle_takes_few_launches_and_no_wait(shape):
    launches, waits = cost_of_a_cycle(grid(*shape))
    assert launches <= 16 and waits == 0


def test_a_whole_default_solve_of_a_chain_takes_few_launches_a_product():
    with quick_machine() as machine:
        make_backend("cuda:0", 1, "float64")
        results, matrix = [], grid(100_000)
        launches, _ = cost_of(
            machine, lambda: results.append(hessians.solve(matrix, device="cuda"))
        )
    (result,) = results
    assert result.success and result.preconditioner == "band"
    assert launches <= 35 * result.products


def kernels_compiled_by(solve):
    with emulated_machine(first_use=True) as machine:
        assert solve().success
        return machine.cupy_kernels


def test_a_first_solve_compiles_few_of_cupys_kernels():
    # On the host, so that the callables compile none of their own.
    callables = (
        lambda x: np.cosh(x.get() - 1).sum(),
        lambda x: np.sinh(x.get() - 1),
        lambda x, v: np.cosh(x.get() - 1) * v.get(),
    )
    assert (
        len(kernels_compiled_by(lambda: trgpu.minimize(*callables, np.zeros(500), device="cuda")))
        <= 8
    )


def test_multigrid_is_set_up_with_few_of_cupys_kernels():
    matrix = grid(90, 91)
    with quick_machine() as machine:
        backend = make_backend("cuda:0", matrix.shape[0], "float64")
        candidate = candidates_for(compressed_hessian_of(matrix, backend)[0])["multigrid"]
        before = set(machine.cupy_kernels)
        assert candidate.learn(prober_of(matrix, backend)) and candidate.set_up(Metric(backend))
        assert len(machine.cupy_kernels - before) <= 9


@pytest.mark.parametrize(
    "matrix", [grid(40, 40), grid(1500), grid(70, 10)], ids=["grid", "chain", "strip"]
)
@pytest.mark.parametrize("name", ["band", "multigrid"])
def test_the_small_levels_in_one_block_give_what_the_cpu_does(gpu, name, matrix):
    answers = []
    for device in ("cpu", gpu):
        backend = make_backend(device, matrix.shape[0], "float64")
        with backend.activate():
            candidate = candidates_for(compressed_hessian_of(matrix, backend)[0])[name]
            assert candidate.learn(prober_of(matrix, backend))
            answer = candidate.set_up(Metric(backend)).apply(backend.noise(backend.empty(), 0))
            answers.append(backend.to_host(answer))
    np.testing.assert_allclose(*answers, atol=1e-6 * abs(answers[0]).max())


def test_a_robust_loss_leaves_a_sparse_jacobian_on_the_device():
    size = 20_000
    matrix = sparse.vstack([sparse.identity(size)] * 3, "csr")
    data = 3 * hessians.rng().standard_normal(3 * size)
    with quick_machine() as machine:
        start, *args = trgpu.to_device((np.zeros(size), matrix, data), "cuda")
        make_backend("cuda:0", 1, "float64")
        before = machine.counters.snapshot()
        result = trgpu.least_squares(
            lambda x, A, b: A @ x - b,
            lambda x, A, b: A,
            start,
            args=tuple(args),
            loss="soft_l1",
            precond=False,
        )
        cost = machine.counters - before
        assert result.success and result.njev > 5
    assert cost.bytes_to_device == 0 and cost.bytes_to_host < data.nbytes


# ---- Planted faults


def test_a_keyword_that_only_scipys_transform_has_is_caught(monkeypatch):
    def backward(self, spectrum):
        half = self._fft.ifft(spectrum, overwrite_x=True) * self._back
        return self._fft.irfft(half, self._rows, axis=0).reshape(-1)

    monkeypatch.setattr(circulant._Transform, "backward", backward)
    assert scipy.fft.ifft(np.ones(1), overwrite_x=True) == 1
    with quick_machine(), pytest.raises(TypeError, match="overwrite_x"):
        hessians.solve(hessians.convolution(1200), device="cuda")


def test_a_sort_that_only_numpy_has_is_caught(monkeypatch):
    def mirrored(backend, found):
        backend.xp.argsort(found.rows, kind="mergesort")

    monkeypatch.setattr(scattered, "_mirrored", mirrored)
    with quick_machine(), pytest.raises(ValueError, match="kind"):
        hessians.solve(hessians.mesh(3000), device="cuda")


def test_a_wait_at_each_level_of_a_cycle_is_caught(monkeypatch):
    cycle = multigrid.Multigrid.__call__

    def with_waits(self, r, factor):
        out = cycle(self, r, factor)
        assert all(np.isfinite(float(level.x[0])) for level in self._levels)
        return out

    assert cost_of_a_cycle(grid(60, 60))[1] == 0
    monkeypatch.setattr(multigrid.Multigrid, "__call__", with_waits)
    assert cost_of_a_cycle(grid(60, 60))[1] >= 3


def test_a_missing_barrier_between_the_small_levels_is_caught(monkeypatch):
    source = cuda_kernels.kernel_source()
    faulty = source.replace("pass.operation);\n    __syncthreads();", "pass.operation);")
    assert faulty != source
    monkeypatch.setattr(cuda_kernels, "kernel_source", lambda: faulty)
    with emulated_machine(first_use=True), pytest.raises(AssertionError):
        test_the_small_levels_in_one_block_give_what_the_cpu_does(
            "cuda:0", "multigrid", grid(40, 40)
        )
