"""B as the user's own sparse matrix, kept on the host while something made from it is in use."""

import math
from dataclasses import dataclass

import numpy as np

from .._backends.base import Backend, Vector, power_of_two
from .._backends.sliced_layout import SLICE
from .._backends.vector import Table
from .._problems.curvature import Curvature
from .._problems.stored import stored
from .._problems.trouble import NumericalTrouble
from .._sparse.pattern import Pattern
from .costs import Cost, host_passes
from .learned import Inverse
from .probing import Prober
from .sliced import Matrix

# This includes the tables that are derived from the pattern.
_BYTES_AN_ENTRY = 40


@dataclass
class ExplicitMatrixState:
    # The entries that a product reads, or zero if B is no sparse matrix; and the work of forming B.
    product: int = stored("product", 0)
    forming: int = stored("forming", 0)
    is_too_large: bool = stored("is_too_large", False)
    is_symmetric: bool = stored("is_symmetric", True)
    may_be_indefinite: bool = stored("may_be_indefinite", True)
    # In CSR form, with a symmetric pattern that includes the diagonal.
    starts: np.ndarray | None = stored("starts")
    columns: np.ndarray | None = stored("columns")
    # ``factor`` · (B + λD²), for the λ of the last step.
    values: np.ndarray | None = stored("values")
    factor: float = stored("factor", 1.0)
    readings: int = stored("readings", 0)
    first_reading: int = stored("first_reading", 0)


class ExplicitMatrix:
    """It has the interface of `CompressedHessian`, where each member is described."""

    is_stencil = False

    def __init__(self, backend: Backend) -> None:
        self.state, self.backend = ExplicitMatrixState(), backend
        self._pattern: Pattern | None = None
        self._places: tuple[Pattern, np.ndarray] | None = None

    def forget(self) -> None:
        """Drop the tables that follow from the state."""
        self._pattern = self._places = None

    def meet(self, curvature: Curvature) -> None:
        state = self.state
        state.product, state.forming = curvature.sparsity or (0, 0)
        state.is_symmetric = curvature.is_symmetric
        state.may_be_indefinite = curvature.may_be_indefinite

    @property
    def is_surveyed(self) -> bool:
        return self.state.starts is not None or self.state.is_too_large

    @property
    def is_dense(self) -> bool:
        return self.state.is_too_large

    @property
    def entries(self) -> int:
        state = self.state
        return self.backend.size**2 if state.columns is None else state.columns.size

    @property
    def row_length(self) -> int:
        return -(-self.entries // self.backend.size)

    slots = row_length

    @property
    def unevenness(self) -> float:
        return 1.0 if self.state.starts is None else self.pattern.unevenness

    @property
    def width(self) -> int:
        return self.backend.size - 1 if self.state.starts is None else self.pattern.width

    @property
    def bytes(self) -> float:
        return math.inf if self.state.is_too_large else _BYTES_AN_ENTRY * self.entries

    @property
    def unit(self) -> float:
        return self.state.factor

    @property
    def values(self) -> np.ndarray | None:
        return self.state.values

    @property
    def pattern(self) -> Pattern:
        starts, columns = self.state.starts, self.state.columns
        assert starts is not None and columns is not None
        if self._pattern is None or self._pattern.columns is not columns:
            self._pattern = Pattern(starts, columns)
        return self._pattern

    @property
    def readings(self) -> range:
        return range(self.state.first_reading, self.state.readings + 1)

    def survey_cost(self) -> Cost:
        return Cost(2, host_passes(self.backend, 5 * self.state.forming))

    def reading_cost(self) -> Cost:
        return Cost(2, host_passes(self.backend, 5 * self.state.forming + 8 * self.entries))

    def survey(self, prober: Prober) -> bool:
        # Until it has proved otherwise, for it may be too large to form.
        self.state.is_too_large = True
        return self._take(prober) is not None

    def read(self, prober: Prober) -> bool:
        state, values = self.state, self._take(prober)
        if values is None:
            return False
        diagonal = self.pattern.diagonal
        if prober.damping is not None:
            values[diagonal] += self.backend.to_host(prober.damping)
        size = float(np.maximum(values.max(), -values.min()))
        if not size < math.inf:
            raise NumericalTrouble(prober.curvature.source)
        is_negative = not state.is_symmetric and np.sign(values[diagonal]).sum() < 0
        state.factor = (-1 if is_negative else 1) / power_of_two(size)
        values *= state.factor
        state.values, state.readings = values, state.readings + 1
        return True

    def confirms_pattern(self, prober: Prober, exactly: bool) -> bool | None:
        if self.state.starts is None:
            return None
        matrix = prober.curvature.entries(self.entries)
        is_like = matrix is not None and self.entries <= (1.1 if exactly else 3) * matrix.nnz
        return is_like and self.pattern.values_of(matrix) is not None

    def release(self) -> None:
        self.state.values = None

    def on_face(self, free: Vector | None, *, symmetric: bool = True) -> np.ndarray:
        """A copy of the values, with zeros for the variables that are held fixed."""
        pattern, values = self.pattern, self.state.values
        assert values is not None
        is_mixed = symmetric and not self.state.is_symmetric
        values = 0.5 * (values + values[pattern.mirror]) if is_mixed else values.copy()
        if free is not None:
            is_free = self.backend.to_host(free) > 0
            values *= is_free[pattern.rows] & is_free[pattern.columns]
        return values

    def band(self, free: Vector | None) -> Table:
        pattern, rows = self.pattern, self.pattern.rows
        upper = np.flatnonzero(pattern.columns >= rows)
        rows, band = rows[upper], np.zeros((pattern.size, pattern.width + 1))
        band[rows, pattern.columns[upper] - rows] = self.on_face(free)[upper]
        return self.backend.xp.asarray(band)

    def packed(self, free: Vector | None, out: Matrix | None) -> Matrix:
        backend, pattern, xp = self.backend, self.pattern, self.backend.xp
        is_new = out is None
        out = out or Matrix.empty(backend, xp.asarray(np.diff(pattern.starts).astype("int32")))
        starts = backend.to_host(out.starts)
        if self._places is None or self._places[0] is not pattern:
            self._places = pattern, _sliced_places(pattern, starts)
        places, values = self._places[1], np.zeros(out.values.size, "float32")
        values[places] = self.on_face(free)
        out.values[:] = xp.asarray(values)
        if is_new:
            # Padding is in its row's own column.
            slices = np.arange(starts.size - 1, dtype="int32").repeat(np.diff(starts) // SLICE)
            own = SLICE * slices[:, None] + np.arange(SLICE, dtype="int32")
            columns = np.minimum(own.reshape(-1), pattern.size - 1)
            columns[places] = pattern.columns
            out.columns[:] = xp.asarray(columns)
        return out

    def completed(self, inverse: Inverse, free: Vector | None) -> Inverse:
        return inverse

    def _take(self, prober: Prober) -> np.ndarray | None:
        """B's values. Entries come and go as they pass through zero, so the pattern keeps all."""
        state, most = self.state, self.backend.budget // 2 // _BYTES_AN_ENTRY
        matrix = prober.curvature.entries(most)
        state.is_too_large = matrix is None
        if matrix is None:
            return None
        values = None if state.starts is None else self.pattern.values_of(matrix)
        is_outgrown = self.entries > 2 * (2 * matrix.nnz + self.backend.size)
        if values is None or is_outgrown:
            other = None if is_outgrown or state.starts is None else self.pattern
            self._pattern = Pattern.around(matrix, other)
            state.starts, state.columns = self._pattern.starts, self._pattern.columns
            state.values, state.first_reading = None, state.readings + 1
            values = self.pattern.values_of(matrix)
        return values


def _sliced_places(pattern: Pattern, starts: np.ndarray) -> np.ndarray:
    """Where each entry goes in the sliced layout, in which a row's diagonal comes first."""
    own, rows = np.arange(pattern.size), pattern.rows
    firsts = starts[own // SLICE] + own % SLICE
    ranks = np.arange(rows.size) - pattern.starts[rows] + (pattern.columns < rows)
    ranks[pattern.diagonal] = 0
    return (firsts[rows] + SLICE * ranks).astype("int32")
