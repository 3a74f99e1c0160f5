"""A residual's Jacobian at one point, which is also the Gauss-Newton curvature JᵀJ."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends.base import Backend, Vector
from .._backends.devices import is_sparse, move, to_host
from .callables import Guard, as_vector
from .curvature import Curvature, Frame, as_matrix, check_shape, for_products, host_product
from .dense import DenseModel, FactoredModel, svd
from .state import NumericalTrouble


class Jacobian(Curvature):
    """``factor`` times the user's J, for the ``residual`` that has been scaled alike."""

    def __init__(self, backend: Backend, given: Any, residual: Vector, factor: float) -> None:
        super().__init__(backend, "jac")
        self.given = given
        self.on_product: Callable[[], None] = lambda: None
        self._residual = residual
        self._factor = factor

    @abstractmethod
    def forward(self, v: Vector) -> Vector:
        """J v"""

    @abstractmethod
    def backward(self, u: Vector) -> Vector:
        """Jᵀ u"""

    def column_norms(self) -> Vector | None:
        return None

    def _times(self, v: Vector) -> Vector:
        self.on_product()
        return self.backward(self.forward(v))

    def _scaled(self, vector: Vector) -> Vector:
        if self._factor == 1:
            return vector
        return self.backend.combine(self.backend.xp.empty_like(vector), (self._factor, vector))


class DenseJacobian(Jacobian):
    """A host copy in float64, so that the user's buffer is free to change."""

    is_dense = True

    def __init__(self, backend: Backend, given: Any, residual: Vector, factor: float) -> None:
        super().__init__(backend, np.array(to_host(given), dtype=np.float64), residual, factor)
        with np.errstate(all="ignore"):
            self._rows = self.given if factor == 1 else factor * self.given

    def forward(self, v: Vector) -> Vector:
        return host_product(self.backend, self._rows, v)

    def backward(self, u: Vector) -> Vector:
        return host_product(self.backend, self._rows.T, u)

    def column_norms(self) -> Vector:
        return self.backend.from_host(_column_norms(self._rows))

    def dense_model(self, frame: Frame) -> DenseModel:
        residual = self.backend.to_host(self._residual).astype(np.float64)
        if frame.origin is not None:
            residual += self._rows @ frame.origin
        root = math.sqrt(frame.curvature_factor)
        rows = self._rows[:, frame.free] * (root * (1 if frame.stretch is None else frame.stretch))
        if not np.isfinite(rows).all():
            raise NumericalTrouble(self.source)
        return FactoredModel(rows, residual * (frame.gradient_factor / root), self.accuracy)

    def covariance(self, squares: float) -> np.ndarray:
        """s² (JᵀJ)⁻¹, with s² = ``squares`` / (m − rank); infinite for what the data leave open."""
        count, size = self._rows.shape
        if not np.isfinite(self._rows).all():
            return np.full((size, size), np.nan)
        norms = _column_norms(self._rows)
        norms[norms == 0] = 1
        _, roots, right = svd(self._rows / norms)
        kept = roots > 4 * self.accuracy * math.sqrt(size) * roots[0]
        if count <= kept.sum():
            return np.full((size, size), np.inf)
        with np.errstate(all="ignore"):
            half = right[kept].T / roots[kept] * (math.sqrt(squares) / norms[:, None])
            covariance = half @ half.T / (count - kept.sum())
        undetermined = 1 - (right[kept] ** 2).sum(axis=0) > math.sqrt(self.accuracy)
        covariance[undetermined, :] = covariance[:, undetermined] = np.inf
        return covariance


def _column_norms(matrix: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        largest = abs(matrix).max(axis=0)
        return largest * np.linalg.norm(matrix / np.where(largest > 0, largest, 1), axis=0)


class SparseJacobian(Jacobian):
    """A copy, for the same reason, that is only ever multiplied."""

    def __init__(self, backend: Backend, given: Any, residual: Vector, factor: float) -> None:
        super().__init__(backend, given.copy(), residual, factor)
        self._rows = move(for_products(self.given), backend.device)
        self._columns = self._rows.T

    def forward(self, v: Vector) -> Vector:
        return self._scaled(self.backend.contiguous(self._rows @ v))

    def backward(self, u: Vector) -> Vector:
        return self._scaled(self.backend.contiguous(self._columns @ u))

    def column_norms(self) -> Vector:
        xp = self.backend.xp
        squares = self._columns.astype("float64")
        with np.errstate(all="ignore"):
            squares.data *= self._factor
            squares.data *= squares.data
            return self.backend.contiguous(xp.sqrt(squares @ xp.ones(squares.shape[1])))


class OperatorJacobian(Jacobian):
    guards: tuple[Guard, Guard]

    def forward(self, v: Vector) -> Vector:
        output = self.guards[0].call(self.given.matvec, v)
        return self._scaled(as_vector(output, "jac's matvec", self._residual.shape, self.backend))

    def backward(self, u: Vector) -> Vector:
        output = self.guards[1].call(self.given.rmatvec, u)
        return self._scaled(as_vector(output, "jac's rmatvec", (self.backend.size,), self.backend))


def jacobian_from(
    given: Any,
    backend: Backend,
    shapes: tuple[tuple[int, ...], tuple[int, ...]],
    residual: Vector,
    factor: float,
    guards: tuple[Guard, Guard],
) -> Jacobian:
    """Wrap what ``jac`` returned. ``shapes`` are those of the residual and of x."""
    shape = (residual.size, backend.size)
    if hasattr(given, "matvec"):
        if not hasattr(given, "rmatvec"):
            raise TypeError("jac returned an operator with matvec but no rmatvec; it needs both")
        check_shape(given, "jac's result", shape)
        operator = OperatorJacobian(backend, given, residual, factor)
        operator.guards = guards
        return operator
    if backend.distributed:
        raise ValueError(
            "with comm, jac must return an operator whose matvec and rmatvec do their own "
            f"communication, but it returned {type(given).__name__}"
        )
    matrix = as_matrix(
        given, "jac's result", shape, [shapes[0] + shapes[1], (shape[0], *shapes[1])]
    )
    return (SparseJacobian if is_sparse(matrix) else DenseJacobian)(
        backend, matrix, residual, factor
    )
