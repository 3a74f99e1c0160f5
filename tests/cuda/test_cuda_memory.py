"""A default solve needs no more memory than one with ``precond=False``, and keeps none."""

import gc
import re

import numpy as np
import pytest

import trgpu
from tests.cases import hessians
from tests.cases.hessians import grid
from tests.cuda.emulated import quick_machine
from trgpu._backends.devices import make_backend
from trgpu._preconditioners.candidates import fits_in_memory
from trgpu._preconditioners.compressed_hessian import CompressedHessian

SHIFT = 1e-2
PROBLEMS = {
    "chain": (lambda: grid(20_000, shift=SHIFT), {}),
    "strip": (lambda: grid(2000, 10, shift=SHIFT), {}),
    "grid": (lambda: grid(140, 141, shift=SHIFT), {}),
    "mesh": (lambda: hessians.mesh(20_000) + SHIFT * hessians.sparse.identity(20_000), {}),
    "bounds": (lambda: grid(140, 141, shift=SHIFT), {"bounds": (-0.8, 0.9)}),
    "gradient only": (lambda: grid(140, 141, shift=SHIFT), {"hvp": None}),
}


class Room:
    """Solves a problem whose data are on the device, with room for so many vectors more."""

    def __init__(self, machine, matrix, options):
        self.machine, self.options, self.size = machine, options, matrix.shape[0]
        data = np.zeros(self.size), matrix.tocsr(), hessians.target_for(matrix)
        self.start, *self.args = trgpu.to_device(data, "cuda")
        make_backend("cuda:0", 1, "float64")

    def solve(self, vectors, **options):
        options = {"hvp": hessians.hvp, "args": tuple(self.args)} | self.options | options
        gc.collect()
        self.machine.memory_limit = self.machine.bytes_in_use + 8 * self.size * vectors
        return trgpu.minimize(hessians.f, hessians.grad, x0=self.start, **options)

    def least_without_learning(self):
        for vectors in range(10, 40):
            try:
                return vectors, self.solve(vectors, precond=False)
            except MemoryError:
                continue


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_default_fits_wherever_plain_cg_does(name):
    matrix, options = PROBLEMS[name]
    with quick_machine() as machine:
        room = Room(machine, matrix(), options)
        least, plain = room.least_without_learning()
        assert plain.success
        for vectors in (least, least + 1, *range(least + 2, 75, 10)):
            result = room.solve(vectors)
            assert result.success, vectors
            assert float(abs(result.x - plain.x).max()) < 1e-5


def test_the_advice_says_what_is_needed():
    with quick_machine() as machine:
        room = Room(machine, PROBLEMS["grid"][0](), {})
        with pytest.raises(MemoryError) as caught:
            room.solve(10)
        needed = int(re.search(r"needs about (\d+) of them", str(caught.value))[1])
        del caught
        # These callables use three.
        assert room.solve(needed + 3).success


@pytest.mark.parametrize("name", PROBLEMS)
def test_nothing_waits_for_the_garbage_collector(name):
    matrix, options = PROBLEMS[name]
    with quick_machine() as machine:
        room = Room(machine, matrix(), options)
        for vectors in (np.inf, 36):
            gc.collect()
            before = machine.bytes_in_use
            gc.disable()
            try:
                assert room.solve(vectors).success
                assert machine.bytes_in_use == before
            finally:
                gc.enable()


ERRORS = [
    MemoryError(),
    RuntimeError("CUDA out of memory. Tried to allocate 2.00 GiB"),
    RuntimeError("RESOURCE_EXHAUSTED: Failed to allocate request"),
]


@pytest.mark.parametrize("error", ERRORS, ids=["NumPy", "PyTorch", "JAX"])
@pytest.mark.parametrize("failures", [1, 2])
def test_a_product_that_runs_out_is_given_room(device, error, failures):
    matrix, calls = grid(60, 61), []

    def hvp(*given):
        calls.append(None)
        if 90 <= len(calls) < 90 + failures:
            raise error
        return hessians.hvp(*given)

    result = hessians.solve(matrix, hvp, device=device)
    assert result.success and len(calls) > 95
    np.testing.assert_allclose(result.x, hessians.target_for(matrix), atol=1e-5)


def test_what_is_given_back_reaches_other_libraries_and_a_lasting_lack_is_raised():
    def hvp(*given):
        raise ERRORS[1]

    with quick_machine() as machine, pytest.raises(RuntimeError) as caught:
        hessians.solve(grid(300), hvp, device="cuda")
    assert machine.counters.pool_releases == 2 and caught.value.partial_result.nit == 0


@pytest.mark.parametrize(("gigabytes", "fits"), [(6, False), (80, True)])
def test_the_budget_is_a_share_of_the_device(gigabytes, fits):
    with quick_machine() as machine:
        machine.total_memory = gigabytes * 10**9
        source = CompressedHessian(make_backend("cuda:0", 7000**2, "float64"))
        stencil = source.state.stencil
        stencil.offsets, stencil.row_length, stencil.is_regular = np.array([0, 1, 7000]), 5, True
        assert fits_in_memory(source, 32, 80) == fits
