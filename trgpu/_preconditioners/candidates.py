"""The preconditioners that ``auto`` can learn, as the choosing rule sees them."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from .._backends.base import Backend, Vector
from .._backends.vector import Table
from .._models.metric import Metric
from . import circulant
from .aggregation import Grouping
from .band import Band
from .border import Bordered
from .costs import MEMORY, Costs
from .diagonal import Diagonal
from .interface import Preconditioner
from .learned import Inverse, Learned
from .multigrid import Multigrid
from .row_norms import PROBES, equilibrated
from .sampler import Sampler
from .sketch import Sketch, SketchState
from .sliced import Matrix

# Groups serve for this many readings of the sketch.
_REGROUP_AFTER = 4
_ITERATIONS_A_FACE = 4


@dataclass
class CandidatesState:
    sketch: SketchState
    weights: Vector | None = None
    symbol: Table | None = None
    # Each level's groups and members in turn, and the reading of the sketch that they came from.
    groupings: tuple[Table, ...] = ()
    grouped_at: int = 0


class Candidate:
    """This one is no preconditioner at all. Prices are in products."""

    name = ""
    # It is renewed once it has served this many times its price.
    lifetime = 6.0
    needs_sketch = False
    # Where B has shown a structure, its products are cheap, and pairs would not repay their time.
    takes_pairs = True

    def __init__(self, backend: Backend, state: CandidatesState) -> None:
        self._backend, self._state = backend, state

    def price(self, costs: Costs, metric: Metric) -> float:
        """Of learning it at this point, or infinity if it cannot be had."""
        return 0.0

    def overhead(self, costs: Costs) -> float:
        """Of applying it once."""
        return 0.0

    def learn(self, sampler: Sampler) -> bool:
        """False if B has not the structure that it needs."""
        return True

    def build(self, metric: Metric) -> Preconditioner:
        return Diagonal(metric)

    def release(self) -> None:
        """Let go of its memory."""


class DiagonalCandidate(Candidate):
    name = "diagonal"

    def __init__(self, backend: Backend, state: CandidatesState, better: Candidate) -> None:
        """A stencil is cheap to sketch, and ``better`` then has its exact diagonal and more."""
        super().__init__(backend, state)
        self._better = better

    def price(self, costs: Costs, metric: Metric) -> float:
        is_stencil = self._state.sketch.stencil.is_usable()
        is_needless = is_stencil and self._better.price(costs, metric) < math.inf
        return math.inf if is_needless or metric.weights is not None else PROBES * costs.probe

    def overhead(self, costs: Costs) -> float:
        return costs.diagonal

    def learn(self, sampler: Sampler) -> bool:
        self._state.weights = equilibrated(sampler, self._state.weights)
        return self._state.weights is not None

    def build(self, metric: Metric) -> Preconditioner:
        return Diagonal(metric, self._state.weights if metric.weights is None else None)

    def release(self) -> None:
        self._state.weights = None


class CirculantCandidate(Candidate):
    name = "circulant"
    takes_pairs = False
    _inverse: Inverse | None = None

    def price(self, costs: Costs, metric: Metric) -> float:
        backend = self._backend
        is_possible = not backend.distributed and 64 * backend.size <= MEMORY
        is_wanted = is_possible and self._state.sketch.stencil.row_length > 10
        return len(circulant.PLACES) * costs.probe + costs.circulant if is_wanted else math.inf

    def overhead(self, costs: Costs) -> float:
        return costs.circulant

    def learn(self, sampler: Sampler) -> bool:
        self._state.symbol, self._inverse = circulant.inverse_symbol(sampler), None
        return self._state.symbol is not None

    def build(self, metric: Metric) -> Preconditioner:
        inverse = self._inverse or circulant.circulant(self._backend, self._state.symbol)
        self._inverse = inverse
        return Learned(metric, lambda free: inverse)

    def release(self) -> None:
        self._state.symbol = self._inverse = None


class SketchedCandidate(Candidate, ABC):
    """An inverse of the sketch, made afresh for each face of the box."""

    # One product tells whether it has changed.
    lifetime = 0.5
    needs_sketch, takes_pairs = True, False

    def __init__(self, sketch: Sketch, state: CandidatesState, has_bounds: bool) -> None:
        super().__init__(sketch.backend, state)
        self._sketch, self._has_bounds = sketch, has_bounds
        # The last inverse, with the products and the mask that it was made from.
        self._made: tuple[Table, Vector | None, Inverse] | None = None

    @abstractmethod
    def _making(self, costs: Costs) -> float: ...

    @abstractmethod
    def _applying(self, costs: Costs) -> float: ...

    @abstractmethod
    def _bytes_a_row(self) -> int: ...

    @abstractmethod
    def _invert(self, arrays: tuple[Table, ...]) -> Inverse: ...

    def price(self, costs: Costs, metric: Metric) -> float:
        sketch = self._sketch
        if (
            not sketch.is_surveyed
            or sketch.bytes + self._bytes_a_row() * self._backend.size > MEMORY
        ):
            return math.inf
        return sketch.price(costs) + self._making(costs)

    def overhead(self, costs: Costs) -> float:
        return self._applying(costs) + self._has_bounds * self._making(costs) / _ITERATIONS_A_FACE

    def learn(self, sampler: Sampler) -> bool:
        return self._sketch.read(sampler)

    def build(self, metric: Metric) -> Preconditioner:
        return Learned(metric, self._inverse_on, unit=self._sketch.state.factor)

    def release(self) -> None:
        self._made = None

    def _inverse_on(self, free: Vector | None) -> Inverse:
        state = self._sketch.state
        if (
            self._made is None
            or self._made[0] is not state.products
            or not _is_same(self._made[1], free)
        ):
            self._made = None
            inverse = self._invert(self._sketch.arrays(free))
            dense = zip(state.stencil.border, state.border, strict=True)
            if border := [pair for pair in dense if free is None or free[pair[0]] > 0]:
                rows, columns = zip(*border, strict=True)
                if free is not None:
                    columns = tuple(column * free for column in columns)
                inverse = Bordered(self._backend, inverse, rows, columns, state.factor)
            self._made = (state.products, free, inverse)
        return self._made[2]


class BandCandidate(SketchedCandidate):
    name = "band"

    def _making(self, costs: Costs) -> float:
        return costs.band_factor(self._sketch.width)

    def _bytes_a_row(self) -> int:
        return 64 * (self._sketch.width + 1)

    def _applying(self, costs: Costs) -> float:
        return costs.band_solve(self._sketch.width)

    def _invert(self, arrays: tuple[Table, ...]) -> Inverse:
        backend, sketch = self._backend, self._sketch
        band = backend.xp.empty((backend.size, sketch.width + 1))
        scalars = (sketch.slots, sketch.width + 1, sketch.state.factor)
        backend.run_rows("pack_band", backend.size, (band, *arrays), scalars)
        return Band(backend, band, 64 * backend.eps)


class MultigridCandidate(SketchedCandidate):
    name = "multigrid"
    # It follows from the groupings and from the pattern, which a challenger may change.
    _multigrid: Multigrid | None = None
    _pattern: Table | None = None

    def price(self, costs: Costs, metric: Metric) -> float:
        if self._sketch.state.is_dense:
            return math.inf
        grouping = costs.coarsening / (_REGROUP_AFTER if self._state.grouped_at else 1)
        return super().price(costs, metric) + grouping

    def _making(self, costs: Costs) -> float:
        return costs.hierarchy

    def _bytes_a_row(self) -> int:
        return 80 + 32 * self._sketch.slots

    def _applying(self, costs: Costs) -> float:
        return costs.cycle

    def learn(self, sampler: Sampler) -> bool:
        state, sketch = self._state, self._sketch
        if not sketch.read(sampler):
            return False
        if not (
            state.grouped_at
            and sketch.state.first_reading
            <= state.grouped_at
            > sketch.state.readings - _REGROUP_AFTER
        ):
            self.release()
            self._multigrid = Multigrid(
                self._backend, self._packed(None, sketch.arrays(None)), None
            )
            state.groupings = tuple(t for grouping in self._multigrid.groupings for t in grouping)
            state.grouped_at = sketch.state.readings
        return True

    def release(self) -> None:
        super().release()
        self._state.groupings, self._state.grouped_at, self._multigrid = (), 0, None

    def _packed(self, matrix: Matrix | None, arrays: tuple[Table, ...]) -> Matrix:
        backend, sketch = self._backend, self._sketch
        matrix = matrix or Matrix.empty(backend, (arrays[1] >= 0).sum(axis=0, dtype="int32"))
        self._pattern, scalars = sketch.state.pattern, (sketch.slots, sketch.state.factor)
        backend.run_rows("pack_matrix", backend.size, (*matrix.arrays, *arrays), scalars)
        return matrix

    def _invert(self, arrays: tuple[Table, ...]) -> Inverse:
        if self._pattern is not self._sketch.state.pattern:
            self._multigrid = None
        matrix = self._packed(self._multigrid.matrix if self._multigrid else None, arrays)
        if self._multigrid is None:
            tables = self._state.groupings
            groupings = [Grouping(*pair) for pair in zip(tables[::2], tables[1::2], strict=True)]
            self._multigrid = Multigrid(self._backend, matrix, groupings)
        self._multigrid.renew()
        return self._multigrid


def candidates(sketch: Sketch, state: CandidatesState, has_bounds: bool) -> dict[str, Candidate]:
    """By name. Checkpoints rely on the order, so a new one goes last."""
    backend, multigrid = sketch.backend, MultigridCandidate(sketch, state, has_bounds)
    every = (
        Candidate(backend, state),
        DiagonalCandidate(backend, state, multigrid),
        BandCandidate(sketch, state, has_bounds),
        multigrid,
        CirculantCandidate(backend, state),
    )
    return {candidate.name: candidate for candidate in every}


def _is_same(first: Table | None, second: Table | None) -> bool:
    if first is None or second is None:
        return first is second
    return bool((first == second).all())
