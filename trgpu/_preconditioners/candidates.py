"""The preconditioners that ``auto`` can learn, each with its cost and how it is made."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from .._backends.base import Vector
from .._backends.vector import Table
from .._problems.metric import Metric
from .._problems.stored import stored
from . import circulant
from .aggregation import Grouping
from .band import band_inverse
from .compressed_hessian import CompressedHessian
from .costs import Cost
from .diagonal import Diagonal
from .equilibration import PROBES, equilibrated
from .explicit_matrix import ExplicitMatrix
from .factor import Plan
from .interface import Preconditioner
from .learned import Inverse, Learned
from .multigrid import Multigrid
from .probing import Prober

# Where B's entries come from. Each gives ``unit`` · B, whose entries are of a size near one.
Source = CompressedHessian | ExplicitMatrix
# Multigrid's aggregates serve for this many readings of B.
_REGROUP_AFTER = 4


@dataclass
class CandidatesState:
    diagonal: Vector | None = stored("diagonal")
    symbol: Table | None = stored("circulant_symbol")
    # Each level's aggregates and members in turn, and the reading of B that they came from.
    groupings: tuple[Table, ...] = stored("aggregates", ())
    grouped_at: int = stored("aggregated_at", 0)
    # Roughly the λ of recent steps; and what it was when the band was read, which damps the band if
    # that is not definite.
    shift: float = stored("shift", 0.0)
    band_shift: float = stored("band_shift", 0.0)
    plan: Plan = stored("elimination", Plan)


class Candidate:
    """The interface of a candidate, and also the one that is no preconditioner at all."""

    name = ""
    # It is renewed once the steps that it has served have cost this many times as much as it does.
    lifetime = 6.0
    needs_entries = False
    # Where B has shown a structure, its products are cheap, and pairs would not repay their time.
    takes_pairs = True
    # Whether, given B as a matrix, it is B's very inverse.
    is_exact = False

    def __init__(self, source: Source, state: CandidatesState) -> None:
        self._source, self._backend, self._state = source, source.backend, state

    def cost(self, metric: Metric) -> Cost | None:
        """None if it cannot be had."""
        return Cost()

    def learn(self, prober: Prober) -> bool:
        """Take what it needs from B. False if B has not the structure for it."""
        return True

    def set_up(self, metric: Metric) -> Preconditioner:
        return Diagonal(metric)

    def release(self) -> None:
        """Let go of its memory."""


class DiagonalCandidate(Candidate):
    name = "diagonal"

    def cost(self, metric: Metric) -> Cost | None:
        # A stencil is as cheap to read whole, and multigrid then has its exact diagonal and more.
        is_needless = self._source.is_stencil and fits_in_memory(self._source, 32, 80)
        return None if is_needless or metric.is_scaled else Cost(PROBES, 6 * PROBES, 2)

    def learn(self, prober: Prober) -> bool:
        self._state.diagonal = equilibrated(prober, self._state.diagonal)
        return self._state.diagonal is not None

    def set_up(self, metric: Metric) -> Preconditioner:
        return Diagonal(metric, None if metric.is_scaled else self._state.diagonal)

    def release(self) -> None:
        self._state.diagonal = None


class CirculantCandidate(Candidate):
    name = "circulant"
    takes_pairs = False
    _inverse: Inverse | None = None

    def cost(self, metric: Metric) -> Cost | None:
        # Short rows are better served by their own entries.
        is_wanted = self._source.is_surveyed and self._source.row_length > 10
        fits = 64 * self._backend.size <= self._backend.budget
        return Cost(len(circulant.PLACES), 40, 18) if is_wanted and fits else None

    def learn(self, prober: Prober) -> bool:
        self._state.symbol, self._inverse = circulant.inverse_symbol(prober), None
        return self._state.symbol is not None

    def set_up(self, metric: Metric) -> Preconditioner:
        self._inverse = self._inverse or circulant.circulant(self._backend, self._state.symbol)
        return Learned(metric, self._inverse)

    def release(self) -> None:
        self._state.symbol = self._inverse = None


class EntriesCandidate(Candidate, ABC):
    """An inverse that is made from B's entries, afresh for each face of the box."""

    # One product tells whether B has changed.
    lifetime = 0.5
    needs_entries, takes_pairs = True, False
    # The last inverse, with the values and the free variables that it was made from.
    _made: tuple[object, Vector | None, Inverse] | None = None

    @abstractmethod
    def _passes(self) -> tuple[float, float] | None:
        """Those that make the inverse from the entries, and those that apply it."""

    @abstractmethod
    def _invert(self, free: Vector | None) -> Inverse: ...

    def cost(self, metric: Metric) -> Cost | None:
        if not (self._source.is_surveyed and (passes := self._passes())):
            return None
        reading = self._source.reading_cost()
        return Cost(reading.products, reading.passes + passes[0], passes[1])

    def learn(self, prober: Prober) -> bool:
        return self._source.read(prober)

    def set_up(self, metric: Metric) -> Preconditioner:
        source, made, free = self._source, self._made, metric.free
        if made is None or made[0] is not source.values or not _is_same(made[1], free):
            made = self._made = None
            made = self._made = (source.values, free, source.completed(self._invert(free), free))
        return Learned(metric, made[2], source.unit)

    def release(self) -> None:
        self._made = None


class BandCandidate(EntriesCandidate):
    name, is_exact = "band", True

    def learn(self, prober: Prober) -> bool:
        readings, is_read = self._source.readings, self._source.read(prober)
        if self._source.readings != readings:
            self._state.band_shift = self._state.shift
        return is_read

    def _passes(self) -> tuple[float, float] | None:
        return band_passes(self._source, self._source.width)

    def _invert(self, free: Vector | None) -> Inverse:
        source, backend = self._source, self._backend
        shift = self._state.band_shift * abs(source.unit)
        return band_inverse(backend, source.band(free), 64 * backend.eps, shift)


class MultigridCandidate(EntriesCandidate):
    name = "multigrid"
    # It follows from the aggregates and from the pattern, which another candidate may change.
    _multigrid: Multigrid | None = None
    _pattern: object = None

    def _passes(self) -> tuple[float, float] | None:
        source = self._source
        if source.is_dense or not fits_in_memory(source, 32, 80):
            return None
        # To merge rows takes a time quadratic in their length.
        grouping = 60 * source.unevenness / (_REGROUP_AFTER if self._state.grouped_at else 1)
        return (7 + grouping) * source.row_length, 5 + 2.5 * source.row_length

    def learn(self, prober: Prober) -> bool:
        state, source = self._state, self._source
        if not source.read(prober):
            return False
        if state.grouped_at not in source.readings[-_REGROUP_AFTER:]:
            self.release()
            self._multigrid = Multigrid(self._backend, source.packed(None, None), None)
            state.groupings = tuple(t for grouping in self._multigrid.groupings for t in grouping)
            state.grouped_at, self._pattern = source.readings[-1], source.pattern
        return True

    def release(self) -> None:
        super().release()
        self._state.groupings, self._state.grouped_at, self._multigrid = (), 0, None

    def _invert(self, free: Vector | None) -> Inverse:
        if self._pattern is not self._source.pattern:
            self._multigrid, self._pattern = None, self._source.pattern
        matrix = self._source.packed(free, self._multigrid.matrix if self._multigrid else None)
        if self._multigrid is None:
            tables = self._state.groupings
            groupings = [Grouping(*pair) for pair in zip(tables[::2], tables[1::2], strict=True)]
            self._multigrid = Multigrid(self._backend, matrix, groupings)
        self._multigrid.renew()
        return self._multigrid


def band_passes(source: Source, width: int) -> tuple[float, float] | None:
    fits = fits_in_memory(source, 0, 64 * (width + 1))
    return (30 + 15 * width + width * width / 8, 12 + 2 * width) if fits else None


def fits_in_memory(source: Source, bytes_an_entry: float, bytes_a_row: float) -> bool:
    """Whether there is room for B's entries and for this much more."""
    more = (bytes_an_entry * source.slots + bytes_a_row) * source.backend.size
    return source.bytes + more <= source.backend.budget


def _is_same(first: Table | None, second: Table | None) -> bool:
    if first is None or second is None:
        return first is second
    return bool((first == second).all())
