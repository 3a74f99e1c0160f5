"""When a sparse factor is made, reused and gone without."""

import numpy as np
import pytest
import scipy.sparse as sparse

from tests.cases.hessians import blocks, grid, mesh
from tests.cases.sparse_systems import expander, folded, minimise, plate
from trgpu._backends.base import Backend
from trgpu._sparse import libraries


@pytest.fixture
def factorisations(monkeypatch):
    """Counts orderings and numerical factorisations."""
    counts = {"__init__": 0, "factorise": 0}
    for kind in (libraries.SuperLu, libraries.Cholmod):
        for name in counts:

            def counted(*given, name=name, method=getattr(kind, name), **named):  # noqa: B008
                counts[name] += 1
                return method(*given, **named)

            monkeypatch.setattr(kind, name, counted)
    return counts


def test_an_easy_matrix_is_never_factorised(factorisations):
    result = minimise(grid(100, 100, shift=10))
    assert result.success and result.preconditioner is None and not any(factorisations.values())


def test_the_ordering_is_made_once_and_a_factor_serves_many_points(sparse_library, factorisations):
    result = minimise(folded(plate(110)), well=1e-7)
    assert result.success and factorisations["__init__"] == 1
    assert 0 < factorisations["factorise"] < result.nhev


@pytest.mark.parametrize(
    ("matrix", "budget", "expected"),
    [
        (mesh(8000), 1e7, "multigrid"),
        (blocks(2000, 4) + sparse.kron(expander(2000), np.full((4, 4), 1e-4)), 4e7, "blocks"),
        (mesh(2000), 1e5, None),
    ],
    ids=["multigrid", "blocks", "not even a copy"],
)
def test_a_factor_over_the_budget_is_not_made(
    matrix, budget, expected, factorisations, monkeypatch
):
    monkeypatch.setattr(Backend, "budget", int(budget))
    result = minimise(matrix.tocsr())
    assert result.success and not any(factorisations.values())
    assert result.preconditioner == expected


def test_a_factor_that_would_cost_more_than_the_run_is_not_made(factorisations):
    matrix = expander(8000, degree=2)
    assert minimise((matrix @ matrix + 1e-3 * sparse.identity(8000)).tocsr()).success
    assert not any(factorisations.values())


def test_running_out_of_memory_in_a_factorisation_only_loses_the_factor(monkeypatch):
    def refuse(*given, **named):
        raise MemoryError

    monkeypatch.setattr(libraries, "cvxopt", lambda: None)
    monkeypatch.setattr(libraries, "splu", refuse)
    result = minimise(plate(30))
    assert result.success and result.preconditioner != "factorisation"
