"""A residual's Jacobian J at one point: dense, sparse or an operator. Its curvature is JᵀJ."""

import math
from abc import abstractmethod
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._backends.base import Backend, Vector
from .._backends.devices import device_of, is_sparse, move, namespace, to_host
from .._sparse.normal_matrix import forming_work, normal_matrix
from .callables import Guard, as_vector
from .curvature import (
    Curvature,
    Frame,
    Sparsity,
    as_matrix,
    check_shape,
    for_products,
    host_product,
    host_rows,
)
from .dense import DenseModel, FactoredModel, all_finite, row_norms
from .lazy import lazy
from .singular_values import Sigma, SingularValues
from .trouble import NumericalTrouble

_PROBES = 6


class Linearisation(NamedTuple):
    """The data that every form of Jacobian needs."""

    backend: Backend
    source: str
    # The user's r times ``factor``, by which J is scaled too.
    residual: Vector
    factor: float
    # The rows that the user has masked.
    masked: np.ndarray | None
    on_product: Callable[[], None]


class Jacobian(Curvature):
    may_be_indefinite, has_transpose = False, True
    # The norms of the columns' errors, if J comes from finite differences.
    errors: np.ndarray | None = None

    def __init__(self, given: Any, setting: Linearisation) -> None:
        super().__init__(setting.backend, setting.source)
        self.given, self._setting = given, setting

    @abstractmethod
    def forward(self, v: Vector) -> Vector:
        """J v"""

    @abstractmethod
    def backward(self, u: Vector) -> Vector:
        """Jᵀ u"""

    def weighted(self, weights: Vector, pull: Vector) -> "Jacobian":
        """The Jacobian for the gradient Jᵀ``pull`` and the curvature Jᵀ diag(``weights``) J."""
        roots = self.backend.xp.sqrt(weights)
        residual = self.backend.contiguous(pull / (roots + (roots == 0)))
        return self._with_rows_times(roots, self._setting._replace(residual=residual))

    def _with_rows_times(self, roots: Vector, setting: Linearisation) -> "Jacobian":
        raise NotImplementedError

    @property
    def row_count(self) -> int:
        return self._setting.residual.size

    @property
    def masked_rows(self) -> int:
        return 0 if self._setting.masked is None else int(self._setting.masked.sum())

    @property
    def is_square(self) -> bool:
        return all(self.backend.gather(float(self._setting.residual.size == self.backend.size)))

    def count_product(self) -> None:
        self._setting.on_product()

    @lazy
    def column_norms(self) -> Vector | None:
        return None

    def row_norms(self, weights: Vector) -> Vector:
        """Those of J diag(``weights``). For an operator with many rows, they are estimates."""
        backend, xp, rows = self.backend, self.backend.xp, self._setting.residual.size
        if rows <= _PROBES:
            units = map(backend.from_host, np.eye(rows))
            return backend.from_host([backend.norm(self.backward(u) * weights) for u in units])
        sizes = xp.zeros(rows, backend.dtype)
        for seed in range(_PROBES):
            probe = backend.noise(backend.empty(), seed)
            sizes += abs(self.forward(backend.multiply(probe, probe, weights)))
        # A long sum of the noise has a mean magnitude of √(2 / 3π) times the row's norm.
        return sizes * (math.sqrt(1.5 * math.pi) / _PROBES)

    def dense_rows(self) -> np.ndarray:
        """J on the host."""
        return self.as_dense().dense_rows()

    def as_dense(self) -> "DenseJacobian":
        raise NotImplementedError

    def weighted_normal(self, weights: Vector, most: int) -> Any:
        """Where there is a `sparsity`, Jᵀ diag(``weights``) J as `entries` would give it."""
        raise NotImplementedError

    def _times(self, v: Vector) -> Vector:
        self.count_product()
        return self.backward(self.forward(v))

    def _scaled(self, vector: Vector) -> Vector:
        factor, backend = self._setting.factor, self.backend
        if factor == 1:
            return vector
        return backend.combine(backend.xp.empty_like(vector), (factor, vector))


class DenseJacobian(Jacobian):
    """A dense J, copied to the host in float64 so that the user may reuse the buffer."""

    is_dense = True
    _decomposed: SingularValues | None = None

    def __init__(self, given: Any, setting: Linearisation, errors: np.ndarray | None) -> None:
        super().__init__(np.array(to_host(given), dtype=np.float64), setting)
        self.errors = errors
        if setting.masked is not None:
            self.given[setting.masked] = 0
        with np.errstate(all="ignore"):
            self._rows = self.given if setting.factor == 1 else setting.factor * self.given
            self._norms = row_norms(self._rows.T)
            # The relative error of each column.
            if errors is None:
                self._accuracies = np.full(self.backend.size, self.accuracy)
            else:
                self.accuracy = self.backend.eps**0.62
                self._accuracies = np.fmax(self.accuracy, np.fmin(errors / self._norms, 1e-2))
        self.column_norms = self.backend.from_host(self._norms)

    def forward(self, v: Vector) -> Vector:
        return host_product(self.backend, self._rows, v)

    def backward(self, u: Vector) -> Vector:
        return host_product(self.backend, self._rows.T, u)

    def _with_rows_times(self, roots: Vector, setting: Linearisation) -> Jacobian:
        on_host = self.backend.to_host(roots).astype(np.float64)
        errors = None if self.errors is None else self.errors * math.sqrt((on_host**2).mean())
        return DenseJacobian(self.given * on_host[:, None], setting, errors)

    def row_norms(self, weights: Vector) -> Vector:
        with np.errstate(all="ignore"):
            return self.backend.from_host(row_norms(self._rows * self.backend.to_host(weights)))

    def dense_rows(self) -> np.ndarray:
        return self._rows

    def dense_model(self, frame: Frame) -> DenseModel:
        residual = self.backend.to_host(self._setting.residual).astype(np.float64)
        if frame.origin is not None:
            residual += self._rows @ frame.origin
        root = math.sqrt(frame.curvature_factor)
        rows = self._rows[:, frame.free] * (root * (1 if frame.stretch is None else frame.stretch))
        if not all_finite(rows):
            raise NumericalTrouble(self.source)
        residual *= frame.gradient_factor / root
        return FactoredModel(rows, residual, self._accuracies[frame.free])

    def singular_values(self, free: np.ndarray) -> SingularValues:
        """Those of the ``free`` columns, of which there must be one."""
        if self._decomposed is None or (self._decomposed.free != free).any():
            self._decomposed = SingularValues(self._rows, self._norms, self._accuracies, free)
        return self._decomposed

    def covariance(self, sigma: Sigma, free: np.ndarray) -> np.ndarray:
        """s² (JᵀJ)⁻¹ over the ``free`` columns.

        It is infinite for variables that the data do not determine, and zero for fixed ones.
        """
        whole = np.zeros((free.size, free.size))
        if not np.isfinite(self._rows).all():
            return whole + np.nan
        if not free.any():
            return whole
        rows = len(self._rows) - self.masked_rows
        whole[np.ix_(free, free)] = self.singular_values(free).covariance(sigma, rows)
        return whole


class SparseJacobian(Jacobian):
    """A sparse J, copied so that the user may reuse the buffer."""

    def __init__(self, given: Any, setting: Linearisation, errors: np.ndarray | None) -> None:
        self.errors = errors
        given = given.copy() if setting.masked is None else given.tocsr().copy()
        if setting.masked is not None:
            masked, xp = move(setting.masked, device_of(given)), namespace(given)
            given.data[_for_each_entry(xp, masked, given)] = 0
        super().__init__(given, setting)
        self._rows = move(for_products(given), self.backend.device)
        self._columns, self._normal = self._rows.T, None

    def forward(self, v: Vector) -> Vector:
        return self._scaled(self.backend.contiguous(self._rows @ v))

    def backward(self, u: Vector) -> Vector:
        return self._scaled(self.backend.contiguous(self._columns @ u))

    @lazy
    def sparsity(self) -> Sparsity:
        rows = self._rows if self._rows.format == "csr" else self._rows.tocsr()
        return Sparsity(2 * max(int(rows.nnz), 1), forming_work(rows.indptr))

    def entries(self, most: int) -> Any:
        if self._normal is None:
            self._normal = normal_matrix(self.on_host(), most)
        return self._normal

    def weighted_normal(self, weights: Vector, most: int) -> Any:
        rows = self.on_host().copy()
        rows.data *= _for_each_entry(np, np.sqrt(self.backend.to_host(weights)), rows)
        return normal_matrix(rows, most)

    def row_norms(self, weights: Vector) -> Vector:
        squares, weights = self._rows.astype("float64"), weights.astype("float64")
        with np.errstate(all="ignore"):
            squares.data *= squares.data
            norms = self.backend.xp.sqrt(squares @ (weights * weights))
            return self.backend.contiguous(norms * self._setting.factor)

    def on_host(self) -> Any:
        rows, factor = host_rows(self.given), self._setting.factor
        return rows if factor == 1 else factor * rows

    def detached(self) -> "SparseJacobian":
        """A copy that no change to ``given`` can reach."""
        return SparseJacobian(self.given, self._setting, self.errors)

    def as_dense(self) -> DenseJacobian:
        return DenseJacobian(host_rows(self.given).toarray(), self._setting, self.errors)

    def _with_rows_times(self, roots: Vector, setting: Linearisation) -> Jacobian:
        rows = self._rows.tocsr().astype(np.result_type(self.given.dtype, self.backend.dtype))
        rows.data *= _for_each_entry(self.backend.xp, roots, rows)
        errors = self.errors
        if errors is not None:
            errors = errors * self.backend.norm(roots) / math.sqrt(roots.size)
        return SparseJacobian(rows, setting, errors)

    @lazy
    def column_norms(self) -> Vector | None:
        xp = self.backend.xp
        squares = self._columns.astype("float64")
        with np.errstate(all="ignore"):
            squares.data *= self._setting.factor
            squares.data *= squares.data
            return self.backend.contiguous(xp.sqrt(squares @ xp.ones(squares.shape[1])))


def _for_each_entry(xp: Any, values: Any, rows: Any) -> Any:
    """The value for the row of each entry of a CSR matrix."""
    if xp is np:
        return values.repeat(np.diff(rows.indptr))
    entries = xp.arange(rows.data.size, dtype=rows.indptr.dtype)
    return values.take(xp.searchsorted(rows.indptr[1:], entries, side="right"))


class OperatorJacobian(Jacobian):
    def __init__(self, given: Any, setting: Linearisation, guards: tuple[Guard, Guard]) -> None:
        super().__init__(given, setting)
        self._guards, self.has_transpose = guards, hasattr(given, "rmatvec")
        masked = setting.masked
        self._masked = None if masked is None else move(masked, self.backend.device)

    def forward(self, v: Vector) -> Vector:
        output = self._guards[0](v, function=self.given.matvec)
        product = as_vector(output, "jac's matvec", (self._setting.residual.size,), self.backend)
        if self._masked is not None:
            product = self.backend.contiguous(self.backend.xp.where(self._masked, 0, product))
        return self._scaled(product)

    def backward(self, u: Vector) -> Vector:
        output = self._guards[1](u, function=self.given.rmatvec)
        return self._scaled(as_vector(output, "jac's rmatvec", (self.backend.size,), self.backend))

    def _with_rows_times(self, roots: Vector, setting: Linearisation) -> Jacobian:
        given, backend = self.given, self.backend
        shape = (roots.size, backend.size)

        def matvec(v: Any) -> Any:
            return roots * as_vector(
                given.matvec(v.reshape(-1)), "jac's matvec", shape[:1], backend
            )

        def rmatvec(u: Any) -> Any:
            return given.rmatvec(roots * u.reshape(-1))

        if backend.device == "cpu":
            operator = LinearOperator(shape, matvec, rmatvec, dtype=backend.dtype)
        else:
            operator = SimpleNamespace(shape=shape, matvec=matvec, rmatvec=rmatvec)
        return OperatorJacobian(operator, setting, self._guards)

    def as_dense(self) -> DenseJacobian:
        """J as a matrix, at the cost of one product for each column."""
        backend, columns = self.backend, []
        for unit in np.eye(backend.size):
            self.count_product()
            columns.append(np.array(backend.to_host(self.forward(backend.from_host(unit))), float))
        return DenseJacobian(np.transpose(columns) / self._setting.factor, self._setting, None)


def jacobian_from(
    given: Any,
    setting: Linearisation,
    shapes: tuple[tuple[int, ...], tuple[int, ...]],
    guards: tuple[Guard, Guard],
    errors: np.ndarray | None,
) -> Jacobian:
    """Wrap what ``jac`` returned. ``shapes`` are those of the residual and of x."""
    shape = (setting.residual.size, setting.backend.size)
    name = f"{'jac' if setting.source == 'residual' else setting.source}'s result"
    if hasattr(given, "matvec"):
        check_shape(given, name, shape)
        return OperatorJacobian(given, setting, guards)
    if setting.backend.distributed:
        raise ValueError(
            "with comm, jac must return an operator whose matvec and rmatvec do their own "
            f"communication, but it returned {type(given).__name__}"
        )
    matrix = as_matrix(given, name, shape, [shapes[0] + shapes[1], (shape[0], *shapes[1])])
    if is_sparse(matrix):
        return SparseJacobian(matrix, setting, errors)
    return DenseJacobian(matrix, setting, errors)
