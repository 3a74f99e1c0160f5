"""Solves with H + Jᵀ diag(w) J + diag(d) on the host, for any w, any d and any free variables.

The matrix is factorised, as a dense or a sparse one. Dense rows of a sparse J would fill it, so
they are put back by the Sherman-Morrison-Woodbury formula. Where H is known only by products, a
multiple of the identity takes its place in the factor, which then preconditions CG.

Keller, Gould and Wathen, Constraint preconditioning for indefinite linear systems, SIAM J. Matrix
Anal. Appl. 21 (2000).
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sparse

from .._backends.base import HOST_BUDGET
from .._problems.curvature import Curvature, Tally
from .._problems.dense import SMALL, all_finite, cholesky, cholesky_solve, eigh, norm
from .._problems.jacobians import Jacobian, SparseJacobian
from .._problems.lazy import lazy
from .._problems.summed_curvature import FEW_ROWS, SummedCurvature
from .._problems.trouble import NumericalTrouble
from .._sparse.libraries import Cholmod, SuperLu, factoriser
from .._sparse.normal_matrix import dense_rows, normal_matrix
from .._sparse.pattern import Pattern
from .factor import BYTES_AN_ENTRY, Plan

# It gives zeros for the fixed variables, and None if it finds that the matrix is not definite.
Solve = Callable[[np.ndarray], np.ndarray | None]

_MOST_DENSE = 2000
_MOST_ENTRIES = HOST_BUDGET // BYTES_AN_ENTRY
# A sparse factor may take this many multiplications, or this many for each entry of the matrix.
_LITTLE_WORK, _WORK_AN_ENTRY = 3e9, 5e3
# CG ends when an iteration adds this share of the mean gain so far.
_SLIGHT_GAIN, _MOST_ITERATIONS = 0.1, 100


class Penalised:
    """H and J at one point. Each factorisation may overwrite the last."""

    def __init__(self, H: Any, J: Any) -> None:
        self.H, self.J = H, J

    def times(self, v: np.ndarray) -> np.ndarray:
        """H v"""
        return self.H @ v

    def factorise(self, w: np.ndarray, d: np.ndarray, free: np.ndarray) -> Solve | None:
        """None if the matrix is not positive definite on the ``free`` variables."""
        rows = self.J[w > 0][:, free]
        rows = (rows.toarray() if sparse.issparse(rows) else rows) * np.sqrt(w[w > 0])[:, None]
        matrix = self.H[free][:, free] + rows.T @ rows
        matrix.flat[:: len(matrix) + 1] += d[free]
        if (factor := cholesky(matrix)) is None:
            return None

        def solve(b: np.ndarray) -> np.ndarray:
            x = np.zeros(b.size)
            x[free] = cholesky_solve(factor, b[free]) if factor.size else 0
            return x

        return solve

    def rough(self, w: np.ndarray, d: np.ndarray, free: np.ndarray) -> Solve | None:
        """As `factorise`, but it makes no product with H."""
        return self.factorise(w, d, free)


class _Elimination:
    """A pattern with its ordering, and the libraries that factorise it."""

    def __init__(self, pattern: Pattern, order: np.ndarray) -> None:
        self.pattern, self._order = pattern, order
        self.definite: Cholmod | SuperLu = factoriser(pattern, order)

    @lazy
    def indefinite(self) -> SuperLu:
        return SuperLu(self.pattern, self._order)


class _Sparse(Penalised):
    def __init__(self, H: Any, J: Any, is_dense: np.ndarray, elimination: _Elimination) -> None:
        super().__init__(H, J)
        self._is_dense, self._elimination = is_dense, elimination
        self._w = self._values = np.empty(0)

    def factorise(self, w: np.ndarray, d: np.ndarray, free: np.ndarray) -> Solve | None:
        pattern, dense = self._elimination.pattern, np.flatnonzero((w > 0) & self._is_dense)
        values = self._entries(w) * (free.repeat(np.diff(pattern.starts)) & free[pattern.columns])
        values[pattern.diagonal] += np.where(free, d, 1.0)
        solve, negatives = self._elimination.definite.factorise(values, True), 0
        if solve is None and dense.size:
            # The dense rows may be what makes it definite.
            solve, negatives = self._elimination.indefinite.with_inertia(values)
        if solve is None or negatives > dense.size:
            return None
        if not dense.size:
            return lambda b: solve(b * free)
        border = self.J[dense].toarray() * free * np.sqrt(w[dense])[:, None]
        solved = solve(border.T)
        if not all_finite(capacitance := np.eye(dense.size) + border @ solved):
            return None
        # By Haynsworth's formula, each negative eigenvalue here cancels one of the sparse part's.
        eigenvalues, vectors = eigh(capacitance)
        if (eigenvalues < 0).sum() != negatives or not eigenvalues.all():
            return None

        def with_dense_rows(b: np.ndarray) -> np.ndarray:
            x = solve(b * free)
            return x - solved @ (vectors @ (border @ x @ vectors / eigenvalues))

        return with_dense_rows

    def _entries(self, w: np.ndarray) -> np.ndarray:
        if not np.array_equal(w, self._w):
            used = np.flatnonzero((w > 0) & ~self._is_dense)
            rows = self.J[used]
            rows.data *= np.sqrt(w[used]).repeat(np.diff(rows.indptr))
            # Transposing sorts the indices.
            values = self._elimination.pattern.values_of(self.H + (rows.T.tocsr() @ rows).T.tocsr())
            assert values is not None
            self._w, self._values = w, values
        return self._values


class _Iterative(Penalised):
    """``near`` has the terms of H that are matrices. ``rest`` is the sum of the others."""

    def __init__(self, near: Penalised, rest: Curvature, squares: np.ndarray) -> None:
        super().__init__(near.H, near.J)
        self._near, self._rest, backend = near, rest, rest.backend
        # The user's function runs under the user's own settings for floating-point warnings.
        self._product = np.errstate(**np.geterr())(rest.times)
        probe = backend.to_host(backend.noise(backend.empty(), 0, signs=True)) / np.sqrt(squares)
        self.shift = squares * norm(self._rest_times(probe) / np.sqrt(squares)) / probe.size**0.5

    def _rest_times(self, v: np.ndarray) -> np.ndarray:
        backend, size = self._rest.backend, norm(v)
        if not 0 < size < np.inf:
            return 0 * v
        product = backend.to_host(self._product(backend.from_host(v / size))).astype(float)
        if not all_finite(product):
            raise NumericalTrouble(self._rest.source)
        return size * product

    def times(self, v: np.ndarray) -> np.ndarray:
        return self.H @ v + self._rest_times(v)

    def rough(self, w: np.ndarray, d: np.ndarray, free: np.ndarray) -> Solve | None:
        return self._near.factorise(w, d + self.shift, free)

    def factorise(self, w: np.ndarray, d: np.ndarray, free: np.ndarray) -> Solve | None:
        if (inverse := self.rough(w, d, free)) is None:
            return None

        def solve(r: np.ndarray) -> np.ndarray | None:
            """The residual's norm would show only the stiff terms, so the energy's gain ends it."""
            x, direction, rho, total = np.zeros(r.size), np.zeros(r.size), np.inf, 0.0
            for count in range(1, _MOST_ITERATIONS + 1):
                z = inverse(r)
                before, rho = rho, r @ z
                if not rho > 0:
                    break
                direction = z + rho / before * direction
                product = (
                    self.times(direction) + d * direction + (w * (self.J @ direction)) @ self.J
                )
                if not (curvature := direction @ product) > 0:
                    return None
                x, r = x + rho / curvature * direction, r - rho / curvature * product
                gain = rho * rho / curvature
                total += gain * (count > 1)  # The first iteration takes out the violation.
                if count * gain <= _SLIGHT_GAIN * total:
                    break
            return x

        return solve


class Analysis:
    """Chooses the form of the matrix. A sparse one's ordering is kept while its pattern lasts."""

    def __init__(self, tally: Tally) -> None:
        self._tally = tally
        self._structure: list[np.ndarray] = []
        self._pattern: Pattern | None = None
        self._elimination: _Elimination | None = None

    def matrix(
        self, hessians: Sequence[Curvature], rows: Sequence[Jacobian], squares: np.ndarray
    ) -> Penalised | None:
        """H is the sum of ``hessians``, and ``squares`` is the identity in the variables' units.
        None if a factor would cost too much, or would help too little."""
        rest = [each for each in hessians if not _is_matrix(each)]
        # Each of a few rows costs CG one iteration, with whatever preconditioner suits H.
        is_dear = bool(rest) or squares.size > _MOST_DENSE
        if is_dear and sum(each.row_count for each in rows) <= FEW_ROWS:
            return None
        near = self._of_matrices([each for each in hessians if each not in rest], rows)
        if near is None or not rest:
            return near
        summed = self._tally.of(SummedCurvature(rest[0].backend, rest[0].source, rest))
        iterative = _Iterative(near, summed, squares)
        # A product that is zero for a random vector is zero for all, as in a linear programme.
        return iterative if iterative.shift.any() else near

    def _of_matrices(
        self, terms: Sequence[Curvature], rows: Sequence[Jacobian]
    ) -> Penalised | None:
        size = rows[0].backend.size
        if size <= SMALL or (size <= _MOST_DENSE and all(each.is_dense for each in rows)):
            return _dense(terms, np.vstack([each.dense_rows() for each in rows]))
        parts = (J.on_host() if isinstance(J, SparseJacobian) else J.dense_rows() for J in rows)
        J = sparse.vstack([*map(sparse.csr_matrix, parts)], "csr")
        if any(each.is_dense for each in terms):
            return _dense(terms, J)
        H = sparse.csr_matrix((size, size))
        for each in terms:
            if (term := each.entries(_MOST_ENTRIES)) is None:
                return None
            if not all_finite(term.data):
                raise NumericalTrouble(each.source)
            H += term
        is_dense = dense_rows(J)
        is_dense &= is_dense.sum() <= min(_MOST_ENTRIES / size, _MOST_DENSE)
        structure = [H.indptr, H.indices, J.indptr, J.indices]
        if not (self._structure and all(map(np.array_equal, structure, self._structure))):
            self._structure = structure
            self._analyse(H, J[~is_dense])
        if self._elimination is not None:
            return _Sparse(H, J, is_dense, self._elimination)
        return _dense(terms, J) if size <= _MOST_DENSE else None

    def _analyse(self, H: Any, rows: Any) -> None:
        rows.data[:] = 1
        if (normal := normal_matrix(rows, _MOST_ENTRIES, whole=True)) is None:
            self._pattern = self._elimination = None
            return
        pattern = Pattern.around(normal + abs(H))
        if self._pattern is not None and self._pattern.is_same(pattern):
            return
        self._pattern, self._elimination, plan = pattern, None, Plan()
        if (entries := pattern.columns.size) < pattern.size**2 / 8:
            plan.make(pattern, None)
        # Beyond a quarter of a dense factor's work, that one is the quicker.
        most_work = min(max(_LITTLE_WORK, _WORK_AN_ENTRY * entries), pattern.size**3 / 12)
        if plan.order is not None and plan.entries <= _MOST_ENTRIES and plan.work <= most_work:
            self._elimination = _Elimination(pattern, plan.order)


def _is_matrix(hessian: Curvature) -> bool:
    size = hessian.backend.size
    if isinstance(hessian, SparseJacobian) and dense_rows(hessian.on_host()).any():
        return size <= SMALL  # Its ``entries`` would leave those out.
    return size <= SMALL or bool(hessian.sparsity) or (hessian.is_dense and size <= _MOST_DENSE)


def _dense(hessians: Sequence[Curvature], J: Any) -> Penalised:
    H = np.zeros((J.shape[1],) * 2)
    for each in hessians:
        if isinstance(each, Jacobian):
            rows = each.on_host() if isinstance(each, SparseJacobian) else each.dense_rows()
            H += (rows.T @ rows).toarray() if sparse.issparse(rows) else rows.T @ rows
        else:
            H += each.matrix()
    return Penalised(H, J)
