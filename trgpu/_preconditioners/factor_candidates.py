"""The candidates that need B as an explicit sparse matrix: its diagonal blocks, and its factors."""

from .._backends.base import HOST_BUDGET, Vector
from .._problems.trouble import Breakdown
from .._sparse import libraries
from .._sparse.pattern import Pattern
from .blocks import Blocks
from .candidates import EntriesCandidate, band_passes
from .costs import host_passes
from .explicit_matrix import ExplicitMatrix
from .factor import BYTES_AN_ENTRY, Factoriser, needs_pivoting
from .learned import Inverse
from .probing import Prober

# The diagonal is raised by this many units in the last place, for B may be singular.
_SHIFT = 64


class BlocksCandidate(EntriesCandidate):
    name = "blocks"
    _source: ExplicitMatrix
    _found: tuple[Pattern, Blocks] | None = None

    @property
    def _blocks(self) -> Blocks:
        pattern = self._source.pattern
        if self._found is None or self._found[0] is not pattern:
            self._found = pattern, Blocks(pattern)
        return self._found[1]

    def _passes(self) -> tuple[float, float] | None:
        source = self._source
        # Otherwise they are a diagonal, or the band.
        is_new = not source.is_dense and 0 < self._blocks.width < source.width
        self.is_exact = is_new and self._blocks.cover_b
        return band_passes(source, self._blocks.width) if is_new else None

    def _invert(self, free: Vector | None) -> Inverse:
        return self._blocks.inverse(self._backend, self._source.on_face(free))


class FactorCandidate(EntriesCandidate):
    name, is_exact = "factorisation", True
    _source: ExplicitMatrix
    _factoriser: Factoriser | None = None

    @property
    def _needs_plan(self) -> bool:
        return self._state.plan.reading != self._source.state.first_reading

    def _passes(self) -> tuple[float, float] | None:
        source, plan, backend = self._source, self._state.plan, self._backend
        # Until they have been counted, there are at least the entries of one triangle of B.
        entries = max(plan.entries, source.entries / 2)
        if source.bytes + BYTES_AN_ENTRY * entries > min(backend.budget, HOST_BUDGET):
            return None
        is_supernodal = source.state.is_symmetric and libraries.cvxopt() is not None
        making = (0.4 if is_supernodal else 1) * (90 * entries + 0.3 * plan.work)
        ordering = 200 * source.entries * self._needs_plan
        applying = 5 * entries + 10 * backend.size
        return host_passes(backend, making + ordering), host_passes(backend, applying)

    def learn(self, prober: Prober) -> bool:
        matrix, plan = self._source, self._state.plan
        if not matrix.read(prober):
            return False
        assert matrix.values is not None
        is_general = not matrix.state.is_symmetric
        pivots = is_general and (plan.pivoted > 0 or needs_pivoting(matrix.pattern, matrix.values))
        pivoted = matrix.values != 0 if pivots else None
        if self._needs_plan or (pivoted is not None and pivoted.sum() > plan.pivoted):
            self.release()
            plan.reading = matrix.state.first_reading
            plan.make(matrix.pattern, pivoted)
        return True

    def release(self) -> None:
        super().release()
        self._factoriser = None

    def _invert(self, free: Vector | None) -> Inverse:
        matrix, backend = self._source, self._backend
        if self._needs_plan:
            raise Breakdown  # A challenger has found more entries.
        if self._factoriser is None:
            self._factoriser = Factoriser(
                matrix.pattern, self._state.plan, matrix.state.is_symmetric
            )
        values = matrix.on_face(free, symmetric=False)
        solve = self._factoriser.factorise(
            values, _SHIFT * backend.eps, matrix.state.may_be_indefinite
        )
        if solve is None:
            raise Breakdown

        def inverse(r: Vector, factor: float) -> Vector:
            scaled = backend.combine(backend.empty(), (factor, r))
            return backend.from_host(solve(backend.to_host(scaled)))

        return inverse
