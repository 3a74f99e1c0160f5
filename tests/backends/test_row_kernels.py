"""Every row kernel against array code, on the arguments that real preconditioners give it."""

import functools

import numpy as np
import pytest

from tests.cases import hessians
from tests.cases.hessians import candidates_for
from tests.preconditioners.test_partitioned_band import band_of, solved
from tests.support import unavailable
from trgpu._backends import cpu
from trgpu._backends.array import ArrayBackend
from trgpu._backends.cuda import CudaArrayBackend
from trgpu._backends.devices import make_backend
from trgpu._backends.row_operations import ROW_SIGNATURES
from trgpu._preconditioners.cyclic_reduction import cyclic_reduction
from trgpu._problems.metric import Metric

every_operation = pytest.mark.parametrize("operation", ROW_SIGNATURES)
both_dtypes = pytest.mark.parametrize("dtype", ["float32", "float64"])


class Recorder(ArrayBackend):
    def __init__(self, size, dtype, calls):
        super().__init__(size, dtype)
        self.calls = calls

    def run_rows(self, operation, rows, arrays, scalars=()):
        before = [array.copy() for array in arrays]
        super().run_rows(operation, rows, arrays, scalars)
        self.calls[operation].append((rows, before, scalars, [array.copy() for array in arrays]))


@functools.cache
def recorded(dtype):
    calls = {operation: [] for operation in ROW_SIGNATURES}
    uneven = hessians.grid(23, 27).tolil()
    uneven[5, 5] = uneven[300, 300] = 1e3
    for matrix in (uneven.tocsr(), hessians.mesh(301)):
        backend = Recorder(matrix.shape[0], dtype, calls)
        compressed, _ = hessians.compressed_hessian_of(matrix, backend)
        free = backend.from_host(hessians.rng().uniform(size=backend.size) > 0.1)
        for name in ("band", "multigrid"):
            candidate = candidates_for(compressed)[name]
            assert candidate.learn(hessians.prober_of(matrix, backend))
            candidate.set_up(Metric(backend).on_face(free)).apply(backend.noise(backend.empty(), 0))
    for width, size, in_blocks in (1, 1100, 0), (2, 300, 0), (3, 500, 0), (1, 99, 1), (4, 99, 1):
        backend = Recorder(size, dtype, calls)
        solved(backend, band_of(size, width, in_blocks), backend.noise(backend.empty(), 0))
    backend = Recorder(301, dtype, calls)
    cyclic_reduction(backend, band_of(301, 10, 0))(backend.noise(backend.empty(), 0), 0.5)
    return calls


def assert_replayed(backend, operation):
    calls = recorded(backend.dtype.name)[operation]
    assert calls
    for rows, before, scalars, after in calls[:: 1 + len(calls) // 12]:
        arrays = tuple(map(backend.xp.array, before))
        backend.run_rows(operation, rows, arrays, scalars)
        for found, expected in zip(arrays, after, strict=True):
            np.testing.assert_array_equal(backend.to_host(found), expected, strict=True)


@every_operation
@both_dtypes
def test_the_cpu_gives_the_bits_of_array_code(operation, dtype):
    if cpu.extension is None:
        unavailable("the CPU kernels are not built")
    assert_replayed(cpu.FusedCpuBackend(1, dtype), operation)


@every_operation
@both_dtypes
@pytest.mark.parametrize("kernels", ["fused", "array"])
def test_a_gpu_gives_the_bits_of_array_code(gpu, kernels, operation, dtype):
    is_fused = kernels == "fused"
    backend = make_backend(gpu, 1, dtype) if is_fused else CudaArrayBackend(int(gpu[5:]), 1, dtype)
    assert backend.kernels == kernels
    with backend.activate():
        assert_replayed(backend, operation)


def test_an_array_of_the_wrong_type_is_refused(gpu):
    rows, before, scalars, _ = recorded("float64")["restrict"][0]
    for device in ("cpu", gpu):
        backend = make_backend(device, 1, "float64")
        arrays = tuple(backend.xp.array(array.astype("float64")) for array in before)
        if backend.kernels == "fused":
            with pytest.raises(ValueError, match="restrict takes"):
                backend.run_rows("restrict", rows, arrays, scalars)


def test_threads_change_no_bit(monkeypatch):
    answers = set()
    for threads in ("1", "3"):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        result = hessians.solve(hessians.grid(250, 260), rtol=1e-6)
        assert result.preconditioner == "multigrid"
        answers.add(result.x.tobytes())
    assert len(answers) == 1
