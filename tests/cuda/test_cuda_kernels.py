"""Runs every kernel against NumPy array code: in the emulator, and on any real GPU."""

import numpy as np
import pytest

from trgpu._backends.array import ArrayBackend
from trgpu._backends.cuda import FusedCudaBackend
from trgpu._backends.cuda_kernels import GROUP, THREADS, compile_kernels
from trgpu._backends.devices import make_backend
from trgpu._backends.operations import SIGNATURES
from trgpu._backends.own_type import SUFFIX
from trgpu._backends.verify import sample_arguments

BLOCKS = 3
WARP, BLOCK, GRID = 32 * GROUP, THREADS * GROUP, BLOCKS * THREADS * GROUP
EDGES = (GROUP, 2 * GROUP, 32, WARP, THREADS, BLOCK, 2 * BLOCK, GRID, 2 * GRID)
SIZES = sorted({0, 1, 2, 2 * GRID + 14, *(edge + step for edge in EDGES for step in (-1, 0, 1))})
MARGIN = 8  # Elements each side of a vector, in which a real GPU's stray stores would show.

every_operation = pytest.mark.parametrize("operation", SIGNATURES)


@pytest.fixture(params=["float32", "float64"])
def backend(request, gpu):
    """The fused back end on a small grid, so that short vectors take several strides."""
    sized_for_device = make_backend(gpu, 1, request.param)
    assert sized_for_device.kernels == "fused"
    with sized_for_device.activate():
        dtype = sized_for_device.dtype
        yield FusedCudaBackend(int(gpu[5:]), 1, dtype, compile_kernels(dtype), BLOCKS)


def run(backend, operation, host_vectors, scalars, offsets=None):
    """The vectors and sums after one pass, with each vector ``offset`` elements off alignment."""
    size = host_vectors[0].size
    starts = [MARGIN + offset for offset in offsets or [0] * len(host_vectors)]
    padded = [
        backend.xp.array(np.pad(vector, (start, MARGIN), constant_values=77))
        for vector, start in zip(host_vectors, starts, strict=True)
    ]
    views = tuple(whole[start : start + size] for whole, start in zip(padded, starts, strict=True))
    sums = backend.launch(operation, views, scalars)
    for whole, start in zip(map(backend.to_host, padded), starts, strict=True):
        assert (whole[:start] == 77).all() and (whole[start + size :] == 77).all()
    return np.array([backend.to_host(view) for view in views]), sums


def assert_same_outcome(actual, expected, operation=""):
    # Nothing is contracted into a fused multiply-add, so stored values agree to the last bit.
    np.testing.assert_array_equal(actual[0], expected[0], strict=True)
    # A twin rounds a few terms' sum to float32, and these errors add up like a random walk.
    is_rounded = operation.endswith(SUFFIX) and actual[0].dtype == np.float32
    slack = 4e-6 * actual[0].shape[-1] ** 0.5 if is_rounded else 1e-11
    np.testing.assert_allclose(actual[1], expected[1], rtol=1e-12, atol=slack)


@every_operation
def test_kernel_matches_array_code_round_every_boundary(backend, operation):
    oracle = ArrayBackend(1, backend.dtype)
    for size in SIZES:
        arguments = operation, *sample_arguments(operation, size, backend.dtype, seed=size)
        assert_same_outcome(run(backend, *arguments), run(oracle, *arguments), operation)


@every_operation
def test_alignment_and_thread_order_change_no_bit(backend, operation):
    count = SIGNATURES[operation].vectors
    one_vector_off = np.eye(count, dtype=int).tolist()
    for size in (3, WARP + 1, GRID + BLOCK + 2):
        arguments = operation, *sample_arguments(operation, size, backend.dtype)
        vectors, sums = run(backend, *arguments)
        for offsets in ([0] * count, [2] * count, [3] * count, *one_vector_off):
            moved_vectors, moved_sums = run(backend, *arguments, offsets)
            np.testing.assert_array_equal(moved_vectors, vectors)
            assert moved_sums == sums


@pytest.mark.parametrize("operation", [name for name in SIGNATURES if SIGNATURES[name].outputs])
def test_an_output_may_be_an_input(backend, operation):
    signature = SIGNATURES[operation]
    host_vectors, scalars = sample_arguments(operation, BLOCK + 7, backend.dtype)
    expected, expected_sums = run(backend, operation, host_vectors, scalars)
    for shared in range(signature.written, signature.vectors - signature.narrow):
        vectors = [backend.xp.array(vector) for vector in host_vectors]
        vectors[0] = vectors[shared]
        assert backend.launch(operation, tuple(vectors), scalars) == expected_sums
        for k in range(signature.written):
            np.testing.assert_array_equal(backend.to_host(vectors[k]), expected[k])


@pytest.mark.parametrize("size", [5, BLOCK + 1, 3 * GRID + 2])
@pytest.mark.parametrize("offset", [0, 1])
def test_every_operation_gives_one_point_the_same_fingerprint(backend, size, offset):
    rng = np.random.default_rng(size)
    # Magnitudes so far apart that any other order of summation rounds differently.
    x, step = (rng.standard_normal((2, size)) * 10 ** rng.uniform(-9, 9, size)).astype(
        backend.dtype
    )
    out, wall = np.zeros_like(x), np.full_like(x, np.inf)

    def outcome(operation, *vectors):
        scalars = (0.3,) * SIGNATURES[operation].scalars
        return run(backend, operation, vectors, scalars, [offset] * len(vectors))

    expected = run(backend, "fingerprint", [x], ())[1]
    assert outcome("take_gradient", out, step, x)[1][2:] == expected
    for moved in (("advance", out, x, step), ("advance_in_box", out, x, step, -wall, wall)):
        (trial, *_), sums = outcome(*moved)
        assert sums[2:4] == expected
        assert sums[:2] == run(backend, "fingerprint", [trial], ())[1]


def test_both_dtypes_sum_in_double_and_in_one_order(gpu):
    rng = np.random.default_rng(0)
    x = (rng.standard_normal(20_001) * 10 ** rng.uniform(-20, 20, 20_001)).astype("float32")
    single, double = (make_backend(gpu, x.size, dtype) for dtype in ("float32", "float64"))
    squares = [on.dot(on.from_host(x), on.from_host(x)) for on in (single, double)]
    assert squares[0] == squares[1] == pytest.approx(x.astype(float) @ x.astype(float), rel=1e-13)
    assert squares[0] > float(np.finfo("float32").max)


def test_infinities_and_nan_reach_the_sums_without_a_warning(backend):
    x = np.ones(GRID, backend.dtype)
    x[0], x[-1] = np.inf, -np.inf
    total, magnitude = run(backend, "fingerprint", [x], ())[1]
    assert np.isnan(total) and magnitude == np.inf


def test_a_vector_that_fills_the_device_many_times(gpu):
    size = 300_007
    backend = make_backend(gpu, size, "float64")
    arguments = "advance", *sample_arguments("advance", size, backend.dtype)
    assert_same_outcome(run(backend, *arguments), run(ArrayBackend(size, "float64"), *arguments))
