"""The augmented Lagrangian of Powell, Hestenes and Rockafellar, as a problem for the loop.

For l ≤ c(x) ≤ u, multipliers y and a penalty ρᵢ for each row, put r = c − clip(c + y / ρ, l, u).
Then φ = f + Σ (yᵢ rᵢ + ½ ρᵢ rᵢ²), and its gradient is the Lagrangian's with the multipliers y + ρr.

Birgin and Martínez, Practical Augmented Lagrangian Methods for Constrained Optimization (2014).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np

from .._backends.base import Vector
from .._backends.vector import Table
from .._problems.curvature import Curvature
from .._problems.point import Point
from .._problems.problem import Domain, Problem
from .._problems.stored import stored
from .._problems.summed_curvature import SummedCurvature
from .._problems.vector_functions import Stack, StackPoint

# The first penalty, as a multiple of the curvature that would flatten f over the size of x.
FIRST_PENALTY = 100.0


@dataclass(eq=False)
class AugmentedPoint(Point):
    # The point as f has it, and as the constraints have; r; and y + ρr.
    base: Any = None
    rows: StackPoint = None  # type: ignore[assignment]
    residual: Table = None
    multipliers: Table = None
    # The B of the steps, where that is not the Hessian.
    model: Curvature | None = None
    round_off: float | None = None


@dataclass
class LagrangianState:
    y: Table | None = stored("multipliers")
    # ρᵢ is ``penalty`` / ``scales``ᵢ², where a row's scale is about its gradient's norm. So
    # r / ``scales`` are distances, whatever the rows' units.
    scales: Table | None = stored("row_scales")
    penalty: float = stored("penalty", 0.0)
    # No row may be out by more than this, however large x has grown.
    most_violations: Table | None = stored("most_violations")
    # A length and a slope of f that are typical of the problem.
    length: float = stored("length", 0.0)
    slope: float = stored("slope", 0.0)
    # While only a feasible point is sought, f is left out.
    has_objective: bool = stored("has_objective", True)
    # The steps' B takes in the inactive rows that are within about this distance of their limits.
    reach: float = stored("reach", 0.0)
    # Whether the steps are those of `kkt.py`, and the multipliers that the last one predicted.
    is_sqp: bool = stored("is_sqp", False)
    duals: Table | None = stored("duals")


class AugmentedLagrangian(Problem[AugmentedPoint]):
    """Given the number of rows of each function of ``c``, ``limits`` gives l and u on the host."""

    point_type = AugmentedPoint
    # They are known after the first evaluation.
    lower: Table = None
    upper: Table
    penalties: Table
    # The start with its values, while a limit on calls may yet cut its derivatives short.
    unfinished: AugmentedPoint | None = None
    # An approximation of B⁻¹ at a point, if the steps have one to lend.
    inverse_at: Callable[[AugmentedPoint, Vector], Vector] | None = None

    def __init__(
        self, domain: Domain, base: Problem, c: Stack, limits: Callable[[list[int]], np.ndarray]
    ) -> None:
        super().__init__(domain, base.is_differenced or c.is_differenced)
        self.base, self.c, self._limits, self.own = base, c, limits, LagrangianState()
        self.front_end = f"{base.front_end} with constraints"
        self.value_source, self.gradient_source = base.value_source, base.gradient_source
        self.curvature_source, self.is_approximate = base.curvature_source, base.is_approximate
        self.has_only_products = base.has_only_products
        self.has_differences = base.has_differences or self.is_differenced

    # ---- As any problem

    @property
    def own_state(self) -> Any:
        return self.base.own_state

    @property
    def value_unit(self) -> float:
        return self.base.value_unit

    @property
    def must_exclude_saddles(self) -> bool:
        """A saddle of the violation is no proof that the constraints cannot be met."""
        return not self.own.has_objective

    def counts(self) -> tuple[int, int, int]:
        return self.base.counts()

    def reported_value(self, point: AugmentedPoint) -> float:
        return math.nan if point.base is None else point.base.value

    def round_off(self, point: AugmentedPoint) -> float:
        if point.round_off is None:
            f, sizes = point.base.value if self.own.has_objective else 0.0, abs(point.rows.values)
            if self.own.is_sqp:
                # These steps go so far that a row near zero shows the round-off of its terms.
                sizes += self.c.row_norms(point.rows, abs(point.x))
            terms = float(abs(point.multipliers * sizes).sum())
            point.round_off = self._round_off * (abs(f) + abs(point.value) + terms)
        return point.round_off

    def _without_walls(self, point: AugmentedPoint) -> Callable[[AugmentedPoint], float]:
        def with_multipliers_fixed(near: AugmentedPoint) -> float:
            if not math.isfinite(near.value):
                return near.value
            rise = self.backend.dot(point.multipliers, near.rows.values - point.rows.values)
            return (
                point.value + rise + (near.base.value - point.base.value) * self.own.has_objective
            )

        return with_multipliers_fixed

    def is_degenerate(self, point: AugmentedPoint) -> bool:
        return self.base.is_differenced and self.base.is_degenerate(point.base)

    def _value(self, point: AugmentedPoint) -> float:
        fingerprint = point.fingerprint = point.fingerprint or self._fingerprint(point.x)
        base = self.base.evaluate(point.x, fingerprint)
        point.rows, point.base = self.c.evaluate(point.x, fingerprint), base
        self.unfinished = point if self.lower is None else None
        value = math.nan if self.unfinished and not self._begin(point) else self._weigh(point)
        if not math.isfinite(value):
            culprit = self.c.culprit(point.rows) or self.base.gradient_source
            self.value_source = culprit if math.isfinite(base.value) else self.base.value_source
        return value

    def _weigh(self, point: AugmentedPoint) -> float:
        xp, y, c, f = self.backend.xp, self.own.y, point.rows.values, point.base.value
        with np.errstate(all="ignore"):
            shifted = c + y / self.penalties
            clipped = xp.minimum(xp.maximum(shifted, self.lower), self.upper)
            r = point.residual = c - clipped
            is_inside = (clipped == shifted) & self._is_inequality
            point.multipliers = xp.where(is_inside, 0, y + self.penalties * r)
            added = 0.5 * self.backend.dot(r, y + point.multipliers)
        return added + (f if self.own.has_objective or not math.isfinite(f) else 0.0)

    def _gradient(self, point: AugmentedPoint, is_nearby: bool) -> Vector:
        if is_nearby:
            point.value = self._value(point)
        base, backend = point.base, self.backend
        if not (math.isfinite(point.value) and self.base.differentiate(base)):
            self.gradient_source = self.base.gradient_source
            return backend.zeros() + math.nan
        total, errors = self.c.backward(point.rows, point.multipliers)
        if self.own.has_objective:
            backend.combine(total, (1.0, total), (1.0, base.gradient))
            errors += [] if base.gradient_error is None else [base.gradient_error]
        point.gradient_error = sum(errors[1:], errors[0]) if errors else None
        return total

    def _natural_scale(self, point: AugmentedPoint) -> Vector | None:
        return self.base._natural_scale(point.base)

    def move_to(self, point: AugmentedPoint) -> None:
        super().move_to(point)
        point.base.metric, point.base.scaled_norm = point.metric, point.scaled_norm
        if self.base.is_approximate:
            point.base.scaled_grad_norm = point.metric.dual_length(point.base.free_gradient)

    def curvature(self, point: AugmentedPoint) -> Curvature:
        if not (self.base.is_approximate or self.own.reach):
            return self.hessian(point)
        point.model = point.model or self._summed(point, is_measured=False)
        return self.tally.of(point.model)

    def hessian(self, point: AugmentedPoint) -> Curvature:
        point.hessian = point.hessian or self._summed(point, is_measured=True)
        return self.tally.of(point.hessian)

    measured_curvature = hessian

    def _summed(self, point: AugmentedPoint, is_measured: bool) -> Curvature:
        xp, own, reach, share = self.backend.xp, self.own, self.own.reach, 0.0
        if is_measured:
            # A test may take in only the rows that are on their limits within the tolerance.
            reach = min(reach, 0.25 * point.x_norm * math.sqrt(self.backend.eps / point.x.size))
        if reach:
            # A model that ignored the rows that are about to become active would step far past
            # them. Like a barrier's, a row's weight falls with the square of its slack.
            shifted = point.rows.values + own.y / self.penalties
            slack = abs(xp.minimum(shifted - self.lower, self.upper - shifted)) / own.scales
            share = (reach / (reach + slack)) ** 2
        is_inside = (point.multipliers == 0) & self._is_inequality
        weights = self.backend.contiguous(xp.where(is_inside, share, 1) * self.penalties)
        penalised = zip(self.c.jacobians(point.rows), self.c.split(weights), strict=True)
        hessians = self.hessians(point, point.multipliers, is_measured)
        B = SummedCurvature(self.backend, self.curvature_source, hessians, [*penalised])
        if own.is_sqp and self.inverse_at:
            B.inverse = partial(self.inverse_at, point)
        return B

    def hessians(self, point: AugmentedPoint, y: Table, is_measured: bool) -> list[Curvature]:
        """The terms of the Lagrangian's Hessian. Unless ``is_measured``, f's may be approximate."""
        source = self.base.measured_curvature if is_measured else self.base.curvature
        own = [source(point.base)] if self.own.has_objective else []
        return own + self.c.hessians(point.rows, y)

    def learn(self, old: AugmentedPoint, new: AugmentedPoint) -> None:
        super().learn(old, new)
        self.base.learn(old.base, new.base)
        own, self.own.reach = self.own, 0.0
        if self._has_inequalities and own.has_objective and not own.is_sqp:
            moves = (new.rows.values - old.rows.values) / own.scales
            own.reach = 3 * self.backend.norm(moves) / math.sqrt(moves.size)

    def forget(self) -> None:
        self.base.forget()
        self.c.forget()
        self.own.duals = None

    def go_without_products(self, point: AugmentedPoint) -> bool:
        point.hessian = point.model = None
        return self.base.go_without_products(point.base)

    def differentiate_afresh(self, point: AugmentedPoint) -> None:
        self.base.state.noise = self.state.noise if self.base.is_differenced else 0.0
        self.base.differentiate_afresh(point.base)
        self.forget()
        if self.differentiate(fresh := self.reweighed(point)):
            self.move_to(fresh)
            vars(point).update(vars(fresh))

    # ---- For the outer iteration, and its steps

    def best_multipliers(self, point: AugmentedPoint) -> Table:
        return point.multipliers if self.own.duals is None else self.own.duals

    def violations(self, point: AugmentedPoint) -> Table:
        xp, c = self.backend.xp, point.rows.values
        with np.errstate(all="ignore"):
            return xp.maximum(xp.maximum(self.lower - c, c - self.upper), 0)

    def reweighed(self, point: AugmentedPoint) -> AugmentedPoint:
        """The same x under the present y and ρ. That takes no call."""
        fresh = AugmentedPoint(point.x, point.shaped, point.fingerprint)
        fresh.base, fresh.rows = point.base, point.rows
        fresh.value = self._weigh(fresh)
        return fresh

    def has_outgrown_scales(self, point: AugmentedPoint) -> bool:
        """As where a row's gradient vanished at the start, which has made its penalty vast."""
        return bool((self._row_norms(point) / 100 > self.own.scales).any())

    def _row_norms(self, point: AugmentedPoint) -> Table:
        metric, backend = point.metric, self.backend
        stretch = backend.zeros() + 1 if metric.weights is None else backend.xp.sqrt(metric.weights)
        return self.c.row_norms(point.rows, stretch / metric.unit)

    def rescale(self, point: AugmentedPoint) -> None:
        """Put a new ρ into effect, with the rows' scales from their gradients at ``point``."""
        backend, xp, own, metric = self.backend, self.backend.xp, self.own, point.metric
        norms, c = self._row_norms(point), point.rows.values
        # Where a gradient all but vanishes, the distance to the limit says more.
        gaps = xp.minimum(abs(c - self.lower), abs(c - self.upper))
        is_near = gaps < backend.tiny**-0.4  # A vaster limit only stands in for infinity.
        scales = xp.maximum(norms, xp.where(is_near, gaps, 0) / (100 * own.length))
        least = scales == 0 if own.scales is None else 0.1 * own.scales
        own.scales = backend.contiguous(xp.maximum(scales, least))
        self._set_penalty(own.penalty, metric.dual_length(point.base.gradient) / metric.unit)

    def _set_penalty(self, penalty: float, slope_of_f: float) -> None:
        """Under a vaster one, the round-off in ρr would hide f's gradient."""
        own, scales = self.own, cast(Table, self.own.scales)
        most = max(own.slope, slope_of_f) / own.length * self.backend.eps**-0.75
        # A NumPy scalar would make the rows' penalties float64.
        own.penalty = float(min(penalty, most))
        self.penalties = own.penalty / scales / scales

    def _begin(self, point: AugmentedPoint) -> bool:
        """Choose the first y and ρ, unless a checkpoint has them. False if c or g is not finite."""
        backend, own, base, c = self.backend, self.own, point.base, point.rows.values
        self.lower, self.upper = map(backend.from_host, self._limits(self.c.sizes))
        self._is_inequality = self.lower < self.upper
        self._has_inequalities = bool(self._is_inequality.any())
        kept = [own.y, own.scales, own.most_violations] + [own.duals] * (own.duals is not None)
        if any(each is not None for each in kept):
            if any(t is None or (t.shape, t.dtype) != (c.shape, c.dtype) for t in kept):
                fault = f"its constraints do not have {c.size} rows"
                raise ValueError(f"checkpoint is another problem's: {fault}")
            self._set_penalty(own.penalty, math.inf)
            return True
        if not (math.isfinite(backend.norm(c)) and self.base.differentiate(base)):
            return False
        point.free_gradient, point.x_norm = base.gradient, base.x_norm
        point.grad_norm = backend.norm(base.gradient)
        self.move_to(point)
        slope, unit = point.scaled_grad_norm / point.metric.unit, point.metric.unit
        own.length = point.scaled_norm or unit
        self.rescale(point)
        own.length = max(own.length, backend.norm(self.violations(point) / own.scales))
        own.most_violations = backend.xp.multiply(own.scales, 0.01 * own.length)
        own.slope = slope or abs(base.value) / own.length or 1.0
        own.y = backend.xp.zeros_like(c)
        self._set_penalty(FIRST_PENALTY * own.slope / own.length, own.slope)
        return True
