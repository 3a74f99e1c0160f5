"""Orderings, counts, normal matrices and colours, against dense arithmetic."""

import numpy as np
import pytest
import scipy.sparse as sparse

from tests.learning.problems import grid, with_dense_rows
from tests.sparse.cases import expander
from trgpu._sparse.colouring import colours
from trgpu._sparse.libraries import factoriser
from trgpu._sparse.normal_matrix import normal_matrix
from trgpu._sparse.ordering import column_counts, fill_reducing_order
from trgpu._sparse.pattern import Pattern


def scattered(seed, shape=None):
    generator = np.random.default_rng(seed)
    shape = shape or (generator.integers(1, 60),) * 2
    is_there = generator.uniform(size=shape) < generator.uniform(0, 0.12)
    return sparse.csr_matrix(generator.standard_normal(shape) * is_there)


@pytest.mark.parametrize("seed", range(30))
def test_the_counts_are_those_of_elimination(seed):
    graph = Pattern.around(scattered(seed)).graph()
    size = graph.shape[0]
    order = (
        np.random.default_rng(seed).permutation(size) if seed % 2 else fill_reducing_order(graph)
    )
    assert sorted(order) == list(range(size))
    filled = graph.toarray()[order][:, order]
    for k in range(size):
        filled[k:, k:] |= np.outer(filled[k:, k], filled[k:, k])
    np.testing.assert_array_equal(column_counts(graph, order), np.tril(filled).sum(axis=0))


@pytest.mark.parametrize("dense_rows", [[], [0, 1234]])
def test_the_order_has_far_less_fill_than_a_band(dense_rows):
    matrix = with_dense_rows(grid(80, 80), dense_rows) if dense_rows else grid(80, 80)
    shuffle = np.random.default_rng(0).permutation(6400)
    graph = Pattern.around(matrix[shuffle][:, shuffle].sorted_indices()).graph()
    assert column_counts(graph, fill_reducing_order(graph)).sum() < 80 * 6400 / 2.5


def test_a_graph_without_separators_is_counted_and_not_factorised():
    graph = Pattern.around(expander(20_000)).graph()
    assert column_counts(graph, fill_reducing_order(graph)).sum() > 20_000**2 / 20


@pytest.mark.parametrize("seed", range(8))
def test_a_factor_solves_and_tells_an_indefinite_matrix(library, seed):
    rows = scattered(seed)
    matrix = (rows.T @ rows + sparse.identity(rows.shape[0])).tocsr().sorted_indices()
    pattern = Pattern.around(matrix)
    values, b = pattern.values_of(matrix), np.cos(np.arange(2 * pattern.size)).reshape(-1, 2)
    solver = factoriser(pattern, fill_reducing_order(pattern.graph()))
    np.testing.assert_allclose(matrix @ solver.factorise(values, True)(b), b, atol=1e-12)
    values[pattern.diagonal] -= np.linalg.eigvalsh(matrix.toarray())[0] + 0.01
    assert solver.factorise(values, True) is None


def test_a_pattern_takes_a_matrix_with_fewer_entries_but_not_with_others():
    matrix = scattered(3, (40, 40))
    pattern, fewer = Pattern.around(matrix), sparse.triu(matrix, format="csr")
    assert (pattern.matrix(pattern.values_of(fewer)) != fewer).nnz == 0
    assert pattern.values_of(scattered(4, (40, 40))) is None


def test_a_dense_row_leaves_only_a_trace_of_its_diagonal_in_the_normal_matrix():
    rows = sparse.vstack([grid(500), np.full((1, 500), 3.0)], "csr")
    expected = grid(500) @ grid(500) + 9 / 500 * sparse.identity(500)
    assert abs(normal_matrix(rows, 10**4) - expected).max() < 1e-12
    assert normal_matrix(rows, 10**4, whole=True) is None


def test_the_budget_is_on_the_entries_and_not_on_the_work():
    rows = sparse.block_diag([np.ones((50, 4))] * 100, "csr")
    assert normal_matrix(rows, 1700).nnz == 1600
    assert normal_matrix(rows, 1500) is None


@pytest.mark.parametrize("seed", range(10))
def test_columns_of_one_colour_share_no_row(seed):
    columns = scattered(seed, (70, 50)).tocsc()
    found = colours(columns)
    in_each = (columns.toarray() != 0).astype(int) @ (found[:, None] == np.arange(50))
    assert in_each.max() <= 1
    assert colours(grid(100).tocsc()).max() == 2
