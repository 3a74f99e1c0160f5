"""Plants faults in the CUDA driver to show that the emulator catches them."""

import numpy as np
import pytest

from tests.cuda.emulator import KernelFault, Window, load_kernels
from trgpu._backends import cuda_kernels
from trgpu._backends.array import ArrayBackend
from trgpu._backends.cuda_kernels import GROUP, NARROW_SLOTS, SCALAR_SLOTS, THREADS, VECTOR_SLOTS

OPTIONS = cuda_kernels.compiler_options(np.dtype("float32"))


def kernels_with(old="", new=""):
    """Two of the kernels, which compile sooner than all, with ``old`` replaced by ``new``."""
    source = cuda_kernels.kernel_source()
    assert not old or source.count(old) == 1
    only_two = "#undef TRGPU_OPERATIONS\n#define TRGPU_OPERATIONS(X) X(dot, Dot) X(noise, Noise)\n"
    only_two += "#undef TRGPU_ROW_OPERATIONS\n#define TRGPU_ROW_OPERATIONS(X)\n"
    only_two += "#undef TRGPU_BAND_OPERATIONS\n#define TRGPU_BAND_OPERATIONS(X)\n"
    instantiation = "TRGPU_OPERATIONS(TRGPU_KERNEL)"
    source = source.replace(instantiation, only_two + instantiation)
    return load_kernels(source.replace(old, new), OPTIONS)


def arguments(size, block_sums, vectors, scalars):
    unused_vectors = [None] * (VECTOR_SLOTS + NARROW_SLOTS - len(vectors))
    unused_scalars = [0.0] * (SCALAR_SLOTS - len(scalars))
    return [size, block_sums, *vectors, *unused_vectors, *scalars, *unused_scalars]


def sum_of_squares(kernels, offset, size=2051):
    x, block_sums = np.ones(size + 8, "float32")[offset : offset + size], np.zeros(2)
    kernels["trgpu_dot"](2, THREADS, arguments(size, block_sums, [x, x], [1.0, 1.0]))
    return block_sums.sum()


FAULTS = {
    "removed barrier": ("  __syncthreads();\n  if", "  if", 0, "a race"),
    "divergent barrier": (
        "  __syncthreads();\n  if",
        "if (threadIdx.x < 99) __syncthreads(); if",
        0,
        "a barrier that",
    ),
    "divergent shuffle": ("sum += __shfl", "if (threadIdx.x) sum += __shfl", 0, "shuffle"),
    "every lane stores": ("if (threadIdx.x % kWarp == 0) ", "", 0, "a race"),
    "one element too many": ("&& index < size", "&& index <= size", 1, "load out of bounds"),
    "one packet too many": ("+ group <= size", "+ group <= size + 1", 0, "load out of bounds"),
    "one sum too many": ("* gridDim.x + blockIdx.x", "+ 1 + blockIdx.x", 0, "store out of bounds"),
    "misaligned load": ("if (all_aligned<Op>(vectors))", "if (true)", 1, "misaligned"),
}


@pytest.mark.parametrize(("old", "new", "offset", "message"), FAULTS.values(), ids=FAULTS)
def test_planted_fault_is_caught(old, new, offset, message):
    assert sum_of_squares(kernels_with(), offset) == 2051
    with pytest.raises(KernelFault, match=message):
        sum_of_squares(kernels_with(old, new), offset)


def test_a_fault_does_not_spoil_the_next_launch():
    kernels, x = kernels_with(), np.ones(100, "float32")
    with pytest.raises(KernelFault, match="out of bounds"):
        kernels["trgpu_dot"](1, THREADS, arguments(101, np.zeros(1), [x, x], [1.0, 1.0]))
    assert sum_of_squares(kernels, 0) == 2051


def last_block_of_noise(kernels, start, offset):
    """Run only the last block over a vector that is too long to allocate."""
    tail = np.zeros(1000, "float32")[offset : offset + 999 - offset]
    last = start // (THREADS * GROUP)
    launch = arguments(start + tail.size, None, [Window(tail, start)], [5.0, 0.0, 0.0])
    kernels["trgpu_noise"](last + 1, THREADS, launch, first_block=last)
    return tail


@pytest.mark.parametrize("offset", [0, 1])
def test_indices_have_64_bits(offset):
    start = 2**33
    tail = last_block_of_noise(kernels_with(), start, offset)
    expected = np.zeros_like(tail)
    ArrayBackend(1, "float32").run("noise", (expected,), (5.0, float(start), 0.0))
    np.testing.assert_array_equal(tail, expected)


def test_a_32_bit_index_is_caught():
    narrow = kernels_with("static_cast<long long>(blockIdx.x)", "blockIdx.x")
    with pytest.raises(KernelFault, match="out of bounds"):
        last_block_of_noise(narrow, 2**33, 0)


@pytest.mark.parametrize(
    ("position", "wrong"),
    [
        (0, np.int32(4)),
        (0, 4.0),
        (2, np.ones(4)),
        (2, np.ones(8, "float32")[::2]),
        (2 + VECTOR_SLOTS + NARROW_SLOTS, 1),
        (2 + VECTOR_SLOTS + NARROW_SLOTS, np.float32(1)),
    ],
)
def test_an_argument_of_the_wrong_type_is_refused(position, wrong):
    x = np.ones(4, "float32")
    launch = arguments(4, np.zeros(1), [x, x], [1.0, 1.0])
    launch[position] = wrong
    with pytest.raises(TypeError, match="cannot take"):
        kernels_with()["trgpu_dot"](1, THREADS, launch)
