"""The interface of a back end, and the vector algebra that is built on its ``run`` method."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from . import own_type
from .own_type import Pass as Pass
from .own_type import Sums
from .row_operations import RowPass
from .vector import Vector as Vector

# A sum of squares outside this range has overflowed, or has lost digits to underflow.
_SAFE_SQUARES = (1e-250, 1e300)
_RESCUE_FACTOR = 2.0**600
HOST_BUDGET = 2**31


def power_of_two(value: float) -> float:
    """A power of two near ``value``, by which anything can be scaled without rounding."""
    if not 0 < value < math.inf:
        return 1.0
    exponent = math.frexp(value)[1] - 1
    return math.ldexp(1.0, -1020 if exponent < -1020 else 1020 if exponent > 1020 else exponent)


class Backend(ABC):
    """Vectors of one length and dtype on one device. Every scalar it returns is a Python float."""

    xp: Any = np
    device = "cpu"
    kernels = "array"
    # The bytes that a learned preconditioner may take. A host's is fixed: it has other work, and
    # ends a process that takes too much instead of refusing it.
    budget = HOST_BUDGET
    # Under MPI this process holds elements [offset, offset + size) of global_size.
    distributed = False
    rank = 0
    ranks = 1
    offset = 0

    def __init__(self, size: int, dtype: Any) -> None:
        self.size = size
        self.global_size = size
        self.dtype = np.dtype(dtype)
        limits = np.finfo(self.dtype)
        self.eps, self.tiny, self.huge = float(limits.eps), float(limits.tiny), float(limits.max)
        self._is_double = self.dtype == np.float64

    def run(
        self, operation: str, vectors: tuple[Vector, ...], scalars: tuple[float, ...] = ()
    ) -> Sums:
        """Make one pass of an operation from ``operations.py`` and return its sums.

        The vectors share one length, which need not be ``size``.
        """
        if self._is_double:
            return self.launch(operation, vectors, scalars)
        wanted, tried = (
            (operation, vectors, scalars),
            own_type.first_try(operation, vectors, scalars),
        )
        return own_type.settled(wanted, tried, self.launch(*tried), self.launch)

    def run_all(self, *passes: Pass) -> list[Sums]:
        """Several passes, for which a GPU is waited for once. None may write what an earlier one
        has summed."""
        if self._is_double:
            return self.launch_all(passes)
        tried = [own_type.first_try(*each) for each in passes]
        outcomes = zip(passes, tried, self.launch_all(tried), strict=True)
        return [own_type.settled(*outcome, self.launch) for outcome in outcomes]

    @abstractmethod
    def launch(
        self, operation: str, vectors: tuple[Vector, ...], scalars: tuple[float, ...]
    ) -> Sums:
        """Run the very kernel that is named."""

    @abstractmethod
    def run_rows(
        self, operation: str, rows: int, arrays: tuple[Any, ...], scalars: tuple[float, ...] = ()
    ) -> None:
        """Apply an operation from ``row_operations.py`` to each row of a sparse matrix."""

    # ---- What a device overrides

    def launch_all(self, passes: Sequence[Pass]) -> list[Sums]:
        return [self.launch(*each) for each in passes]

    def row_sequence(self, passes: Sequence[RowPass]) -> Callable[[], None]:
        """A function that makes these passes in turn. A GPU makes many small ones in one launch."""

        def run() -> None:
            for each in passes:
                self.run_rows(*each)

        return run

    @contextmanager
    def activate(self, vectors_needed: int = 0) -> Iterator[None]:
        """Surround all work on this back end. ``vectors_needed`` goes in out-of-memory errors."""
        yield

    def asarray(self, data: Any, name: str) -> Any:
        """What the callable ``name`` returned, as an array on this device, in its own dtype."""
        return np.asarray(data)

    def to_host(self, array: Any) -> np.ndarray:
        """``array`` as NumPy data, which may share its memory."""
        return np.asarray(array)

    def from_host(self, array: Any) -> Any:
        """A new contiguous copy of a host or device array, on this device and in this dtype."""
        if getattr(array, "dtype", None) is self.dtype:
            return np.array(array, order="C")
        with np.errstate(over="ignore"):
            return np.array(array, dtype=self.dtype, order="C")

    def contiguous(self, array: Any) -> Vector:
        """An array on this device as a vector, copied only if it has to be."""
        if array.dtype != self.dtype or not (array.flags.c_contiguous and array.flags.aligned):
            array = self.from_host(array)
        return array.reshape(-1)

    # ---- What MPI overrides

    def gather(self, value: float) -> Sequence[float]:
        """Every rank's ``value`` in rank order, so that all ranks can decide alike."""
        return (value,)

    def agree(self, value: float) -> float:
        """f's ``value`` with the same bits on every rank."""
        return value

    def announce(self, error: BaseException) -> None:  # noqa: B027
        """Tell the other ranks that this one has failed, so that they raise ``error`` too."""

    # ---- Vector algebra

    def empty(self) -> Vector:
        return self.xp.empty(self.size, dtype=self.dtype)

    def release_spare(self) -> None:
        """Give back the memory that is being kept for vectors to come."""
        return

    def release_all(self) -> None:
        """As `release_spare`, and so that other libraries can have it. This may be slow."""
        self.release_spare()

    def zeros(self) -> Vector:
        return self.xp.zeros(self.size, dtype=self.dtype)

    def combine(self, out: Vector, *terms: tuple[float, Vector]) -> Vector:
        """Set ``out`` to the sum of coefficient × vector. Only the first vector may be ``out``."""
        while True:
            count = 5 if len(terms) >= 5 else min(len(terms), 3)
            coefficients, vectors = zip(*terms[:count], strict=True)
            self.run("scale" if count == 1 else f"combine{count}", (out, *vectors), coefficients)
            if count == len(terms):
                return out
            terms = ((1.0, out), *terms[count:])

    def multiply(self, out: Vector, a: Vector, b: Vector, factor: float = 1.0) -> Vector:
        self.run("multiply", (out, a, b), (factor,))
        return out

    def noise(self, out: Vector, seed: int, *, signs: bool = False) -> Vector:
        """Fill with seeded values, uniform on (−1, 1) or ±1: the same on every back end."""
        self.run("noise", (out,), (float(seed), float(self.offset), float(signs)))
        return out

    def sample(self, vector: Vector) -> Any:
        """A few thousand elements, in float64. An odd stride avoids most layouts' periods."""
        stride = (self.global_size // 4096) | 1
        return vector[-self.offset % stride :: stride].astype("float64")

    def dot(self, a: Vector, b: Vector, a_factor: float = 1.0, b_factor: float = 1.0) -> float:
        return self.run("dot", (a, b), (a_factor, b_factor))[0]

    @staticmethod
    def dot_pass(a: Vector, b: Vector, a_factor: float = 1.0, b_factor: float = 1.0) -> Pass:
        return "dot", (a, b), (a_factor, b_factor)

    def dots(self, a: Vector, others: Sequence[Vector], factor: float = 1.0) -> np.ndarray:
        """The inner product of ``factor * a`` with each of ``others``, four to a pass."""
        return self.joined(self.dots_passes(a, others, factor), len(others))

    def dot_table(
        self, rows: Sequence[tuple[float, Vector]], others: Sequence[Vector]
    ) -> np.ndarray:
        """`dots` for each factor and vector of ``rows``."""
        passes = [each for factor, a in rows for each in self.dots_passes(a, others, factor)]
        return self.joined(passes).reshape(len(rows), -1)[:, : len(others)]

    @staticmethod
    def dots_passes(a: Vector, others: Sequence[Vector], factor: float = 1.0) -> list[Pass]:
        firsts = range(0, len(others), 4)
        return [("dot4", (a, *others[k : k + 4], a, a, a)[:5], (factor,)) for k in firsts]

    def joined(self, passes: Sequence[Pass], count: int | None = None) -> np.ndarray:
        """All their sums, or the first ``count``."""
        return np.array(sum(self.run_all(*passes), ())[:count])

    def narrowed(self, vector: Vector, factor: float) -> Vector:
        """``factor * vector`` in float32, which halves the cost of keeping and reading it."""
        out = self.xp.empty(vector.size, "float32")
        with np.errstate(all="ignore"):
            return self.xp.multiply(vector, np.float64(factor), out=out, casting="same_kind")

    def narrow_dots(self, a: Vector, others: Sequence[Vector], factor: float = 1.0) -> np.ndarray:
        """As `dots`, with narrowed vectors, eight to a pass."""
        passes: list[Pass] = []
        for first in range(0, len(others), 8):
            batch = (*others[first : first + 8], *[others[first]] * 7)[:8]
            passes.append(("dot_narrow", (a, *batch), (factor,)))
        return self.joined(passes, len(others))

    def add_narrow(
        self, out: Vector, factor: float, a: Vector, weights: np.ndarray, others: Sequence[Vector]
    ) -> Vector:
        """Set ``out`` to ``factor * a`` and a combination of one or more narrowed vectors."""
        for first in range(0, len(others), 8):
            batch = (*others[first : first + 8], *[others[first]] * 7)[:8]
            scalars = (factor, *weights[first : first + 8].tolist(), *[0.0] * 7)[:9]
            self.run("combine_narrow", (out, a, *batch), scalars)
            factor, a = 1.0, out
        return out

    def norm(
        self,
        a: Vector,
        weights: Vector | None = None,
        operation: str = "weighted_dot",
        *,
        squares: float | None = None,
    ) -> float:
        """The 2-norm, free of overflow and underflow. Pass the plain sum of squares, if known."""
        if squares is None and weights is None:
            (squares,) = self.run("dot", (a, a), (1.0, 1.0))
        elif squares is None:
            squares = self.run(*self.squares_pass(a, weights, operation))[0]
        if _SAFE_SQUARES[0] < squares < _SAFE_SQUARES[1] or math.isnan(squares):
            return math.sqrt(squares)
        factor = _RESCUE_FACTOR if squares < 1 else 1 / _RESCUE_FACTOR
        return math.sqrt(self.run(*self.squares_pass(a, weights, operation, factor))[0]) / factor

    def largest(self, a: Any) -> float:
        """The largest magnitude."""
        return max(self.gather(max(float(a.max()), -float(a.min())) if a.size else 0.0))

    @staticmethod
    def squares_pass(
        a: Vector,
        weights: Vector | None = None,
        operation: str = "weighted_dot",
        factor: float = 1.0,
    ) -> Pass:
        """For the ``squares`` of `norm`."""
        if weights is None:
            return "dot", (a, a), (factor, factor)
        return operation, (a, a, weights), (factor, factor)
