"""Sparse factorisation in a given elimination order, by CHOLMOD if present or else SuperLU."""

import importlib
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from .pattern import Pattern

Solve = Callable[[np.ndarray], np.ndarray]


@cache
def cvxopt() -> Any:
    """The cvxopt module, which the extra ``sparse`` installs for its CHOLMOD; None if absent."""
    try:
        importlib.import_module("cvxopt.cholmod")
    except ImportError:
        return None
    return importlib.import_module("cvxopt")


def _permuted(pattern: Pattern, order: np.ndarray) -> Any:
    """The permuted pattern in CSC form, with each entry's original index as its value."""
    places = np.empty_like(pattern.columns, shape=pattern.size)
    places[order] = np.arange(pattern.size)
    moved = pattern.matrix(np.arange(pattern.columns.size, dtype="int32"))[order]
    moved.indices = places[moved.indices]
    return moved.tocsc()


class SuperLu:
    """LU factorisation. Without ``pivots``, the fill is that which `column_counts` predicts."""

    def __init__(self, pattern: Pattern, order: np.ndarray, pivots: bool = False) -> None:
        self._places, self._order, self._pivots = _permuted(pattern, order), order, pivots

    def factorise(self, values: np.ndarray, must_be_definite: bool) -> Solve | None:
        if must_be_definite:
            solve, negatives = self.with_inertia(values)
            return None if negatives else solve
        factors = self._factors(values)
        return factors and _in_order(factors.solve, self._order)

    def with_inertia(self, values: np.ndarray) -> tuple[Solve | None, int]:
        """For a symmetric matrix: also the number of its negative eigenvalues."""
        factors = self._factors(values)
        if factors is None or not np.array_equal(factors.perm_r, factors.perm_c):
            return None, 0
        return _in_order(factors.solve, self._order), int((~(factors.U.diagonal() > 0)).sum())

    def _factors(self, values: np.ndarray) -> Any:
        places = self._places
        matrix = scipy.sparse.csc_matrix((values[places.data], places.indices, places.indptr))
        if self._pivots:
            matrix = matrix.copy()
            matrix.eliminate_zeros()
        try:
            return splu(
                matrix,
                "NATURAL",
                diag_pivot_thresh=0.1 if self._pivots else 0.0,
                relax=1,
                panel_size=4,
                options={"SymmetricMode": not self._pivots},
            )
        except RuntimeError:
            return None


class Cholmod:
    """Cholesky factorisation. Each call of `factorise` overwrites the previous factor."""

    def __init__(self, pattern: Pattern, order: np.ndarray) -> None:
        library, places = cvxopt(), _permuted(pattern, order).tocoo()
        lower = places.row >= places.col
        self._places, self._order = places.data[lower], order
        indices = (library.matrix(each[lower].astype(int)) for each in (places.row, places.col))
        self._matrix = library.spmatrix(1.0, *indices, places.shape)
        # CHOLMOD tries its own ordering too, and takes the one with less fill.
        self._factor = library.cholmod.symbolic(self._matrix, library.matrix(np.arange(order.size)))

    def factorise(self, values: np.ndarray, must_be_definite: bool) -> Solve | None:
        library, factor = cvxopt(), self._factor
        self._matrix.V = library.matrix(values[self._places])
        try:
            library.cholmod.numeric(self._matrix, factor)
        except ArithmeticError:
            return None

        def solve(b: np.ndarray) -> np.ndarray:
            x = library.matrix(b)
            library.cholmod.solve(factor, x)
            return np.asarray(x).reshape(b.shape)

        return _in_order(solve, self._order)


def factoriser(pattern: Pattern, order: np.ndarray) -> Cholmod | SuperLu:
    """The best available factorisation for symmetric matrices."""
    return Cholmod(pattern, order) if cvxopt() else SuperLu(pattern, order)


def _in_order(solve: Solve, order: np.ndarray) -> Solve:
    def permuted(b: np.ndarray) -> np.ndarray:
        x = np.empty(b.shape)
        x[order] = solve(b[order].astype(float, copy=False))
        return x

    return permuted
