"""B as a sum of Hessians, and of terms Jᵀ diag(w) J."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._backends.base import Backend, Vector
from .curvature import Curvature, Sparsity
from .differenced_curvature import DifferencedCurvature
from .jacobians import Jacobian
from .lazy import lazy

FEW_ROWS = 12


class SummedCurvature(Curvature):
    """``penalised`` has each J, with the weights w of its rows."""

    def __init__(
        self,
        backend: Backend,
        source: str,
        hessians: Sequence[Curvature],
        penalised: Sequence[tuple[Jacobian, Vector]] = (),
    ) -> None:
        super().__init__(backend, source)
        self._hessians, self._penalised = hessians, penalised
        self.accuracy = max((each.accuracy for each in hessians), default=backend.eps)

    def _times(self, v: Vector) -> Vector:
        backend, total = self.backend, None
        for term in self._terms(v):
            # One at a time, since each may be in a buffer that the next one reuses.
            terms = [(1.0, term)] if total is None else [(1.0, total), (1.0, term)]
            total = backend.combine(backend.empty() if total is None else total, *terms)
        return backend.zeros() if total is None else total

    def _terms(self, v: Vector) -> Iterator[Vector]:
        for hessian in self._hessians:
            yield hessian.times(v)
        for jacobian, weights in self._penalised:
            yield jacobian.backward(jacobian.forward(v) * weights)

    def _form_matrix(self) -> np.ndarray:
        backend = self.backend
        total = sum((each.matrix() for each in self._hessians), np.zeros((backend.size,) * 2))
        with np.errstate(all="ignore"):
            for jacobian, weights in self._penalised:
                rows = jacobian.dense_rows()
                total += (rows.T * backend.to_host(weights)) @ rows
        return total

    @lazy
    def sparsity(self) -> Sparsity | None:
        """The matrix serves only to precondition, so it may do without a differenced Hessian, and
        without the few rows of a dense J, each of which costs CG one iteration."""
        given = [each for each in self._hessians if not isinstance(each, DifferencedCurvature)]
        is_first_given = bool(self._hessians) and self._hessians[0] in given
        parts = [each.sparsity for each in given]
        parts += [J.sparsity for J, w in self._penalised if J.sparsity or w.size > FEW_ROWS]
        if not (is_first_given and all(parts)):
            return None
        return Sparsity(*map(sum, zip(*parts, strict=True)))

    def entries(self, most: int) -> Any:
        matrices = [each.entries(most) for each in self._hessians if each.sparsity]
        matrices += [J.weighted_normal(w, most) for J, w in self._penalised if J.sparsity]
        if any(each is None for each in matrices):
            return None
        total = sum(matrices[1:], matrices[0]).tocsr()
        total.sum_duplicates()
        return total if total.nnz <= most else None
