"""Warm starts on the stand-in, where the callables too are given its arrays."""

import numpy as np
import pytest
import scipy.sparse as sparse
from numpy.testing import assert_allclose

import trgpu
from tests.cases import hessians
from tests.cases.hessians import grid, target_for
from tests.cuda.emulated import quick_machine

SIZE = 1200


@pytest.fixture(autouse=True)
def _on_the_stand_in():
    with quick_machine():
        yield


def solve(matrix, as_matrix, warm_start=None):
    def hess(x, _, target):
        return matrix + sparse.diags(3e-5 * trgpu.to_device(x - target, "cpu") ** 2)

    options = {"hess": hess} if as_matrix else {}
    result = hessians.solve(matrix, device="cuda", warm_start=warm_start, **options)
    assert result.success and result.device == "cuda:0"
    assert_allclose(result.x, target_for(matrix), atol=1e-4)
    return result


def rescaled(matrix, spread):
    scales = sparse.diags(spread ** np.random.default_rng(1).uniform(-1, 1, SIZE))
    return (scales @ matrix @ scales).tocsr()


@pytest.mark.parametrize("as_matrix", [False, True], ids=["products", "matrix"])
@pytest.mark.parametrize("spread", [1, 1.1, 10], ids=["same", "alike", "unlike"])
def test_a_pattern_that_still_holds_saves_products(spread, as_matrix):
    solve(grid(SIZE), as_matrix, warm := trgpu.WarmStart())
    matrix = rescaled(grid(SIZE), spread)
    assert solve(matrix, as_matrix, warm).products < solve(matrix, as_matrix).products


@pytest.mark.parametrize("as_matrix", [False, True], ids=["products", "matrix"])
def test_another_pattern_costs_little_more(as_matrix):
    solve(grid(SIZE), as_matrix, warm := trgpu.WarmStart())
    matrix = hessians.blocks(SIZE // 4, 4)
    assert solve(matrix, as_matrix, warm).products <= 1.3 * solve(matrix, as_matrix).products


def test_a_system_of_equations():
    matrix = grid(SIZE, shift=1e-3)
    target, warm = target_for(matrix), trgpu.WarmStart()

    def residual(x, matrix, target):
        return matrix @ (x - target) + 1e-3 * (x**3 - target**3)

    options = {"args": (matrix, target), "device": "cuda", "warm_start": warm}
    first, second = (trgpu.root(residual, None, np.zeros(SIZE), **options) for _ in range(2))
    assert second.success and second.nfev < first.nfev
    assert_allclose(second.x, target, atol=1e-6)
