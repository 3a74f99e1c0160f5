"""The GPU back end's own Python, against the stand-in for CuPy."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.cuda.emulated import emulated_machine, quick_machine
from trgpu._backends import cuda, cuda_kernels
from trgpu._backends.array import ArrayBackend
from trgpu._backends.cuda import CudaArrayBackend
from trgpu._backends.devices import DeviceFallbackWarning, make_backend
from trgpu._backends.operations import FORMULAS, SIGNATURES
from trgpu._backends.row_operations import IN_SEQUENCES, ROW_SIGNATURES, run_row_formula
from trgpu._backends.verify import mismatches, sample_arguments
from trgpu._backends.verify_rows import samples


@pytest.fixture
def fresh():
    """A machine on which no kernel has been compiled or checked yet."""
    with emulated_machine(devices=2, first_use=True) as machine:
        yield machine


# ---- Launches


@pytest.mark.parametrize("operation", SIGNATURES)
def test_an_operation_is_one_launch_and_waits_only_for_sums(machine, operation):
    backend = make_backend("cuda:0", 9000, "float64")
    host_vectors, scalars = sample_arguments(operation, 9000, backend.dtype)
    vectors = tuple(map(backend.xp.array, host_vectors))
    before = machine.counters.snapshot()
    sums = backend.run(operation, vectors, scalars)
    cost = machine.counters - before
    assert (cost.launches, cost.array_operations, cost.allocations) == (1, 0, 0)
    assert (cost.synchronisations, cost.bytes_to_device) == (1 if sums else 0, 0)
    assert all(type(value) is float for value in sums)


@pytest.mark.parametrize(("size", "blocks"), [(0, 1), (1024, 1), (1025, 2), (100_000, 12)])
def test_the_grid_covers_the_vector_or_fills_the_device(size, blocks):
    with emulated_machine(multiprocessors=3) as machine:
        backend = make_backend("cuda:0", size, "float64")
        x = backend.from_host(np.ones(size))
        before = machine.counters.snapshot()
        assert backend.dot(x, x) == size
        assert (machine.counters - before).bytes_to_host == 8 * blocks


@pytest.mark.parametrize("scalar", [2, np.float32(2), np.int64(2), np.array(2.0)])
def test_any_real_scalar_reaches_the_kernel_as_a_double(gpu, scalar):
    backend = make_backend(gpu, 3, "float32")
    x = backend.from_host([1, 2, 3])
    assert backend.to_host(backend.combine(x, (scalar, x))).tolist() == [2, 4, 6]


def test_a_vector_that_a_kernel_would_misread_is_refused(cupy):
    backend = make_backend("cuda:0", 4, "float64")
    x = backend.zeros()
    for wrong in (cupy.zeros(3), cupy.zeros(4, dtype="float32"), cupy.zeros(8)[::2]):
        with pytest.raises(ValueError, match="dot takes contiguous float64 vectors of one length"):
            backend.dot(x, wrong)
    with pytest.raises(TypeError, match="dot takes 2 vectors and 2 scalars, not 1 and 2"):
        backend.run("dot", (x,), (1.0, 1.0))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_plain_cupy_code_matches_numpy(gpu, dtype):
    assert mismatches(CudaArrayBackend(int(gpu[5:]), 1, dtype), ArrayBackend(1, dtype)) == []


# ---- What callables return

OUTPUTS = {
    "strided view": lambda xp: (xp.arange(8, dtype="float32") / 2)[::2],
    "reversed": lambda xp: xp.array([3, 2, 1, 0], dtype="float32")[::-1],
    "transposed": lambda xp: xp.array([[0, 2], [1, 3]], dtype="float32").T,
    "unaligned": lambda xp: xp.arange(-1, 4, dtype="float32")[1:],
    "integers": lambda xp: xp.arange(4),
    "NumPy": lambda xp: np.arange(4.0),
    "big-endian NumPy": lambda xp: np.arange(4, dtype=">f8"),
    "long double NumPy": lambda xp: np.arange(4, dtype=np.longdouble),
    "list": lambda xp: [0, 1, 2, 3.0],
    "list of 0-d arrays": lambda xp: [0, xp.ones(2)[0], xp.ones(2).sum(), 3.0],
    "tuple of rows": lambda xp: (xp.arange(2), [2, xp.ones(3).sum()]),
}


@pytest.mark.parametrize("output", OUTPUTS.values(), ids=OUTPUTS)
def test_any_array_like_becomes_a_vector(gpu, output):
    backend = make_backend(gpu, 4, "float32")
    with backend.activate():
        vector = backend.contiguous(backend.asarray(output(backend.xp), "grad"))
        copy = backend.combine(backend.empty(), (1.0, vector))
        assert backend.to_host(copy).tolist() == [0, 1, 2, 3]


def test_a_vector_is_not_copied_and_from_host_always_copies(machine, cupy):
    backend = make_backend("cuda:0", 4, "float64")
    output = cupy.ones((2, 2))
    before = machine.counters.snapshot()
    assert backend.contiguous(backend.asarray(output, "hvp")).data.ptr == output.data.ptr
    assert machine.counters == before
    assert backend.from_host(output).data.ptr != output.data.ptr


def test_output_that_is_no_array_names_the_callable(cupy):
    backend = make_backend("cuda:0", 4, "float64")
    with pytest.raises(TypeError, match="hvp must return real numbers, but returned dtype object"):
        backend.asarray(None, "hvp")
    with pytest.raises(ValueError, match=r"grad returned .* unequal shapes: \(1,\), \(3,\)"):
        backend.asarray([cupy.ones(3), cupy.ones(1)], "grad")


def test_output_on_another_gpu_is_brought_over(cupy):
    backend = make_backend("cuda:1", 2, "float64")
    output = cupy.ones(2)
    with backend.activate():
        vector = backend.contiguous(backend.asarray(output, "grad"))
        assert (vector.device.id, backend.dot(vector, vector)) == (1, 2)


# ---- Devices and streams


def test_work_goes_to_the_chosen_gpu_and_the_callers_stream(machine, cupy):
    with cupy.cuda.Device(1):
        stream = cupy.cuda.Stream().use()
    backend = make_backend("cuda:1", 5, "float64")
    with backend.activate():
        assert backend.norm(backend.noise(backend.empty(), 0, signs=True)) == 5**0.5
    assert machine.queues == {(1, stream)}
    assert cupy.cuda.runtime.getDevice() == 0


def test_a_callable_that_switches_device_and_stream_is_undone(cupy):
    backend = make_backend("cuda:0", 5, "float64")
    stream = cupy.cuda.Stream().use()
    with pytest.raises(KeyboardInterrupt), backend.activate():
        cupy.cuda.Stream().use()
        cupy.cuda.Device(1).use()
        assert backend.dot(backend.zeros(), backend.from_host(np.ones(5))) == 0
        raise KeyboardInterrupt
    assert cupy.cuda.runtime.getDevice() == 0
    assert cupy.cuda.get_current_stream() is stream


def test_out_of_memory_says_what_the_solve_needs(machine, cupy):
    backend = make_backend("cuda:0", 250_000_000, "float64")
    machine.memory_limit = 0
    with pytest.raises(cupy.cuda.memory.OutOfMemoryError) as caught, backend.activate(9):
        cupy.zeros(1)
    for part in ("allocating 8 bytes", "takes 2.0 GB", "9 of them, 18.0 GB", "float32"):
        assert part in str(caught.value)


@pytest.mark.parametrize("mix", [lambda x: x * np.ones(2), np.asarray])
def test_mixing_in_numpy_gets_advice(cupy, mix):
    with pytest.raises(TypeError) as caught, make_backend("cuda:0", 2, "float64").activate():
        mix(cupy.ones(2))
    assert "trgpu.to_device" in caught.value.__notes__[0]


# ---- First use


def test_each_dtype_is_compiled_and_checked_when_first_used(fresh):
    for dtype, compilations in [("float32", 1), ("float32", 1), ("float64", 2)]:
        assert make_backend("cuda:0", 10, dtype).kernels == "fused"
        assert fresh.counters.compilations == compilations
        each = len(SIGNATURES) + len(ROW_SIGNATURES) + len(IN_SEQUENCES)
        assert fresh.counters.launches == compilations * each


def test_the_check_reaches_every_row_kernel():
    names = []
    for each in samples(np.dtype(float)):
        run_row_formula(np, *each)
        names.append(each.operation)
    assert sorted(names) == sorted(ROW_SIGNATURES)


def test_threads_that_start_together_compile_once_and_share_no_buffer(fresh):
    def count(size):
        backend = make_backend(f"cuda:{size % 2}", size, "float64")
        with backend.activate():
            x = backend.from_host(np.ones(size))
            return {backend.dot(x, x) for _ in range(50)}

    sizes = range(2000, 2006)
    with ThreadPoolExecutor(len(sizes)) as pool:
        assert list(pool.map(count, sizes)) == [{size} for size in sizes]
    assert fresh.counters.compilations == 2


def assert_falls_back_with_one_warning(cause):
    with pytest.warns(DeviceFallbackWarning, match=cause) as caught:
        backends = [make_backend("cuda:0", 3, "float64") for _ in range(2)]
    assert [warning.filename for warning in caught] == [__file__]
    for backend in backends:
        assert (backend.device, backend.kernels) == ("cuda:0", "array")
        assert backend.norm(backend.from_host([1, 2, 2])) == 3


def test_kernels_that_do_not_compile_give_way_to_array_code(fresh, monkeypatch):
    monkeypatch.setattr(cuda_kernels, "kernel_source", lambda: "#error the compiler's own words")
    assert_falls_back_with_one_warning("could not be compiled.*the compiler's own words")


def test_kernels_that_do_not_launch_give_way_to_array_code(fresh, monkeypatch):
    monkeypatch.setattr(cuda_kernels, "THREADS", 2048)
    assert_falls_back_with_one_warning("could not be checked.*a bad block size")


def test_kernels_that_fail_their_check_give_way_to_array_code(fresh, monkeypatch):
    monkeypatch.setitem(FORMULAS, "multiply", lambda span, a, b, p: (p * a * b + 1e-9,))
    assert_falls_back_with_one_warning("disagree with array code in multiply\\.")


@pytest.mark.parametrize("name", ROW_SIGNATURES)
def test_a_row_kernel_that_does_nothing_fails_its_check(name, monkeypatch):
    plain = cuda_kernels.Launcher.run_rows

    def run_rows(self, operation, *rest):
        if operation != name:
            plain(self, operation, *rest)

    with quick_machine():
        monkeypatch.setattr(cuda, "_checked", {})
        monkeypatch.setattr(cuda_kernels.Launcher, "run_rows", run_rows)
        assert_falls_back_with_one_warning(f"disagree with array code in {name}\\.")
        monkeypatch.undo()


def test_a_full_gpu_does_not_condemn_the_kernels(fresh):
    fresh.memory_limit = 1000
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(MemoryError, match="Free memory on cuda:0"):
            make_backend("cuda:0", 3, "float64")
        fresh.memory_limit = float("inf")
        assert make_backend("cuda:0", 3, "float64").kernels == "fused"
