"""The band preconditioner and cyclic reduction, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sparse

from tests.cases import hessians
from tests.cases.hessians import grid, rng
from tests.preconditioners.dense_checks import condition, learned, some_of
from trgpu._backends.devices import make_backend
from trgpu._preconditioners.cyclic_reduction import cyclic_reduction

BANDS = {
    "diagonal": lambda: sparse.diags(np.geomspace(1e-9, 1e9, 200), format="csr"),
    "chain": lambda: grid(300),
    "blocks": lambda: hessians.blocks(60, 5),
    "strip": lambda: grid(40, 7),
    "dense rows": lambda: hessians.with_dense_rows(grid(300), [0, 120, 299]),
    "dense": lambda: hessians.uncentred(110),
}


@pytest.mark.parametrize("name", BANDS)
@pytest.mark.parametrize("on_a_face", [False, True])
def test_a_band_is_exact(name, on_a_face):
    matrix = BANDS[name]()
    free = some_of(matrix.shape[0]) if on_a_face else None
    assert condition(*learned("band", matrix, free)) < 1.0001


@pytest.mark.parametrize("name", ["band", "multigrid"])
@pytest.mark.parametrize("kind", ["indefinite", "negative", "singular", "zero rows"])
def test_the_inverse_is_definite_whatever_b_is(name, kind):
    kept = sparse.diags(some_of(400) * 1.0)
    matrix = {
        "indefinite": grid(20, 20) - sparse.diags(rng().uniform(0, 7, 400)),
        "negative": -grid(20, 20),
        "singular": grid(20, 20, shift=0),
        "zero rows": kept @ grid(20, 20) @ kept,
    }[kind].tocsr()
    inverse, _ = learned(name, matrix)
    assert np.linalg.eigvalsh(inverse + inverse.T)[0] > 0


def test_one_indefinite_block_does_not_spoil_the_band_elsewhere():
    sound = hessians.blocks(60, 2)
    inverse, matrix = learned("band", sparse.block_diag([sound, [[1, 3], [3, 1]]], "csr"))
    assert condition(inverse[:-2, :-2], matrix[:-2, :-2]) < 1.001


@pytest.mark.parametrize(
    ("size", "width"),
    [(1, 0), (9, 0), (37, 3), (200, 9), (20, 19), *((size, 1) for size in range(2, 25))],
)
def test_cyclic_reduction_solves_a_band_and_refuses_an_indefinite_one(size, width):
    root = np.triu(np.tril(rng().standard_normal((size, size))), -width)
    matrix, r = root @ root.T + np.eye(size), rng().standard_normal(size)

    def band_of(matrix):
        return np.array([np.pad(matrix.diagonal(d), (0, d)) for d in range(width + 1)]).T

    backend = make_backend("cpu", size, "float64")
    solution = cyclic_reduction(backend, band_of(matrix))(r, 1.0)
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, r), atol=1e-12)
    lowest = np.linalg.eigvalsh(matrix)[0]
    assert cyclic_reduction(backend, band_of(matrix - 1.001 * lowest * np.eye(size))) is None
