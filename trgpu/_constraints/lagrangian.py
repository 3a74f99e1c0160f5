"""The augmented Lagrangian of Powell, Hestenes and Rockafellar, as a problem for the loop.

For l ≤ c(x) ≤ u, multipliers y and a penalty ρᵢ for each row, put r = c − clip(c + y / ρ, l, u).
Then φ = f + Σ (yᵢ rᵢ + ½ ρᵢ rᵢ²), and its gradient is the Lagrangian's with the multipliers y + ρr.

Birgin and Martínez, Practical Augmented Lagrangian Methods for Constrained Optimization (2014).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from .._backends.base import Vector
from .._backends.vector import Table
from .._problems.curvature import Curvature, FormedCurvature
from .._problems.differenced_curvature import DifferencedCurvature
from .._problems.point import Point
from .._problems.problem import Domain, Problem
from .._problems.quasi_newton import sr1_correction
from .._problems.residual import FitPoint
from .._problems.stored import stored
from .._problems.summed_curvature import SummedCurvature
from .functions import Function, Nonlinear

# The first penalty, as a multiple of the curvature that would flatten f over the size of x.
FIRST_PENALTY = 10.0


@dataclass(eq=False)
class AugmentedPoint(Point):
    # The point as f has it, and as each constraint has; and all the constraints' values.
    base: Any = None
    parts: list[FitPoint] = field(default_factory=list)
    c: Table = None
    # r, and y + ρr.
    residual: Table = None
    multipliers: Table = None
    # B with an estimate in place of differences.
    estimated: Curvature | None = None


@dataclass
class LagrangianState:
    y: Table | None = stored("multipliers")
    # ρᵢ is ``penalty`` / ``scales``ᵢ², where a row's scale is about its gradient's norm. So
    # r / ``scales`` are distances, whatever the rows' units.
    scales: Table | None = stored("row_scales")
    # No row may be out by more than this, however large x has grown.
    most_violations: Table | None = stored("most_violations")
    penalty: float = stored("penalty", 0.0)
    # A length and a slope of f that are typical of the problem.
    length: float = stored("length", 0.0)
    slope: float = stored("slope", 0.0)
    # While only a feasible point is sought, f is left out.
    has_objective: bool = stored("has_objective", True)
    # The model foresees the rows that are within about this distance of their limits.
    reach: float = stored("reach", 0.0)
    most_reach: float = stored("most_reach", 0.0)
    # For a small problem: an SR1 estimate of what would be differenced, and its age in steps.
    estimate: np.ndarray | None = stored("sr1")
    age: int = stored("age", 0)


class AugmentedLagrangian(Problem[AugmentedPoint]):
    point_type = AugmentedPoint
    # Each row's limits, and each constraint's rows. They are known after the first evaluation.
    lower: Table
    upper: Table

    def __init__(
        self, domain: Domain, base: Problem, functions: Sequence[Function], is_dense: bool
    ) -> None:
        super().__init__(domain, any(each.is_differenced for each in (base, *functions)))
        self.base, self.functions, self.own = base, functions, LagrangianState()
        self.front_end, self.rows = f"{base.front_end} with constraints", list[slice]()
        self.value_source, self.gradient_source = base.value_source, base.gradient_source
        self.curvature_source = base.curvature_source
        self.has_only_products = base.has_only_products
        # A small problem has an estimate of its own, which takes in the constraints too.
        self.is_approximate = base.is_approximate and not is_dense
        is_lacking = base.has_differences or any(f.has_differenced_curvature for f in functions)
        self.has_differences = base.has_differences or self.is_differenced
        self._estimates = is_dense and is_lacking

    # ---- As any problem

    @property
    def own_state(self) -> Any:
        return self.base.own_state

    def states(self) -> dict[str, object]:
        nonlinear = {
            f"constraints.{k}": each.state
            for k, each in enumerate(self.functions)
            if isinstance(each, Nonlinear)
        }
        return {"lagrangian": self.own, "unconstrained": self.base.state, **nonlinear}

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
        terms = float(abs(point.multipliers * point.c).sum())
        return self._round_off * (
            abs(point.base.value) * self.own.has_objective + abs(point.value) + terms
        )

    def _value(self, point: AugmentedPoint) -> float:
        point.fingerprint = point.fingerprint or self._fingerprint(point.x)
        base = self.base.evaluate(point.x, point.fingerprint)
        point.parts = [each.evaluate(point.x, point.fingerprint) for each in self.functions]
        point.base, point.c = base, self.backend.xp.concatenate([p.residual for p in point.parts])
        if not self.rows:
            self._lay_out(point)
        if self.own.y is None and not self._begin(point):
            return self._blame(point)
        value = self._weigh(point)
        return value if math.isfinite(value) else self._blame(point, value)

    def _weigh(self, point: AugmentedPoint) -> float:
        xp, y, c, penalties = self.backend.xp, self.own.y, point.c, self.penalties()
        with np.errstate(all="ignore"):
            shifted = c + y / penalties
            clipped = xp.minimum(xp.maximum(shifted, self.lower), self.upper)
            r = point.residual = c - clipped
            point.multipliers = xp.where(
                (clipped == shifted) & (self.lower < self.upper), 0, y + penalties * r
            )
            added = 0.5 * self.backend.dot(r, y + point.multipliers)
        f = point.base.value
        return added + (f if self.own.has_objective or not math.isfinite(f) else 0.0)

    def _gradient(self, point: AugmentedPoint, is_nearby: bool) -> Vector:
        if is_nearby:
            point.value = self._value(point)
        backend, base, total = self.backend, point.base, self.backend.zeros()
        if not (math.isfinite(point.value) and self.base.differentiate(base)):
            self.gradient_source = self.base.gradient_source
            return total + math.nan
        errors = [base.gradient_error] if self.own.has_objective else []
        if self.own.has_objective:
            backend.combine(total, (1.0, base.gradient))
        for function, part, y in self.each(point, point.multipliers):
            backend.combine(total, (1.0, total), (1.0, function.linearise(part).backward(y)))
            if isinstance(function, Nonlinear):
                errors.append(function.error_of(part, y))
        if errors := [each for each in errors if each is not None]:
            point.gradient_error = sum(errors[1:], errors[0])
        return total

    def _natural_scale(self, point: AugmentedPoint) -> Vector | None:
        return self.base._natural_scale(point.base)

    def move_to(self, point: AugmentedPoint) -> None:
        super().move_to(point)
        base = point.base
        base.metric, base.scaled_norm = point.metric, point.scaled_norm
        if self.is_approximate:
            base.scaled_grad_norm = point.metric.dual_length(base.free_gradient)

    def curvature(self, point: AugmentedPoint) -> Curvature:
        is_formed = point.hessian is not None and point.hessian.is_formed
        if not (self.is_approximate or (self._estimates and not is_formed)):
            return self.hessian(point)
        if point.estimated is None:
            point.estimated = self._summed(point, self.model_hessians(point, point.multipliers))
        return self.tally.of(point.estimated)

    def measured_curvature(self, point: AugmentedPoint) -> Curvature:
        return self.hessian(point)

    def hessian(self, point: AugmentedPoint) -> Curvature:
        if point.hessian is None:
            own = [self.base.measured_curvature(point.base)] if self.own.has_objective else []
            point.hessian = self._summed(
                point, own + self._constraints_hessians(point, point.multipliers)
            )
        return self.tally.of(point.hessian)

    def learn(self, old: AugmentedPoint, new: AugmentedPoint) -> None:
        super().learn(old, new)
        self.base.learn(old.base, new.base)
        if self.own.most_reach:
            moves = (new.c - old.c) / self.own.scales
            reach = 3 * self.backend.norm(moves) / math.sqrt(moves.size)
            self.own.reach = min(reach, self.own.most_reach)
        self.update_estimate(old, new, new.multipliers)

    def forget(self) -> None:
        for each in (self.base, *self.functions):
            if isinstance(each, Problem):
                each.forget()
        self.own.estimate = None

    def go_without_products(self, point: AugmentedPoint) -> bool:
        point.hessian = point.estimated = None
        return self.base.go_without_products(point.base)

    def differentiate_afresh(self, point: AugmentedPoint) -> None:
        self.base.state.noise = self.state.noise if self.base.is_differenced else 0.0
        self.base.differentiate_afresh(point.base)
        self.forget()
        fresh = self.reweighed(point)
        if self.differentiate(fresh):
            self.move_to(fresh)
            vars(point).update(vars(fresh))

    # ---- For the outer iteration

    def penalties(self) -> Table:
        scales: Table = self.own.scales
        # A NumPy scalar would make these float64.
        return float(self.own.penalty) / scales / scales

    def slope_of_f(self, point: AugmentedPoint) -> float:
        return point.metric.dual_length(point.base.gradient) / point.metric.unit

    def reweighed(self, point: AugmentedPoint) -> AugmentedPoint:
        """The same x under the present y and ρ. That takes no call."""
        fresh = AugmentedPoint(
            point.x, point.shaped, point.fingerprint, base=point.base, parts=point.parts, c=point.c
        )
        fresh.value = self._weigh(fresh)
        return fresh

    def violations(self, point: AugmentedPoint) -> Table:
        xp = self.backend.xp
        with np.errstate(all="ignore"):
            return xp.maximum(xp.maximum(self.lower - point.c, point.c - self.upper), 0)

    def each(self, point: AugmentedPoint, values: Table) -> Any:
        """Each constraint with its part of the point, and of ``values``."""
        return zip(self.functions, point.parts, (values[rows] for rows in self.rows), strict=True)

    def row_norms(self, point: AugmentedPoint, weights: Vector) -> Table:
        jacobians = (f.linearise(part) for f, part, _ in self.each(point, point.c))
        return self.backend.xp.concatenate([J.row_norms(weights) for J in jacobians])

    def rescale(self, point: AugmentedPoint) -> None:
        """Take the rows' scales from their gradients at ``point``."""
        backend, xp, own, metric = self.backend, self.backend.xp, self.own, point.metric
        stretch = backend.zeros() + 1 if metric.weights is None else xp.sqrt(metric.weights)
        norms = self.row_norms(point, stretch / metric.unit)
        # Where a gradient all but vanishes, the distance to the limit says more.
        gaps = xp.minimum(abs(point.c - self.lower), abs(point.c - self.upper))
        scales = xp.maximum(norms, xp.where(gaps < math.inf, gaps, 0) / (100 * own.length))
        if own.scales is None:
            own.scales = backend.contiguous(xp.where(scales > 0, scales, 1))
        else:
            own.scales = backend.contiguous(xp.maximum(scales, 0.1 * own.scales))

    def model_hessians(self, point: AugmentedPoint, y: Table) -> list[Curvature]:
        """The terms of the Lagrangian's Hessian, with an estimate in place of differences."""
        own = self.own
        source = self.base.curvature if self.is_approximate else self.base.measured_curvature
        terms = [source(point.base)] if own.has_objective else []
        terms += self._constraints_hessians(point, y, not self._estimates or own.estimate is None)
        if not self._estimates:
            return terms
        differenced = [each for each in terms if isinstance(each, DifferencedCurvature)]
        if own.estimate is None:
            own.estimate, own.age = (
                SummedCurvature(self.backend, self.curvature_source, differenced).matrix(),
                0,
            )
        estimate = FormedCurvature(self.backend, self.curvature_source, own.estimate)
        return [*(each for each in terms if each not in differenced), estimate]

    def update_estimate(self, old: AugmentedPoint, new: AugmentedPoint, y: Table) -> None:
        own, backend = self.own, self.backend
        if own.estimate is None:
            return
        B = self.base.measured_curvature(new.base) if own.has_objective else None
        has_f = isinstance(B, DifferencedCurvature)

        def gradient(point: AugmentedPoint) -> np.ndarray:
            total = np.zeros(backend.size)
            if has_f:
                total += backend.to_host(point.base.gradient)
            for function, part, pull in self.each(point, y):
                if function.has_differenced_curvature:
                    total += backend.to_host(function.linearise(part).backward(pull))
            return total

        with np.errstate(all="ignore"):
            s = backend.to_host(new.x).astype(float) - backend.to_host(old.x)
            change = sr1_correction(s, gradient(new) - gradient(old), own.estimate @ s, np.dot)
        own.age += 1
        # Differences would swamp the change over a very short step.
        is_long = np.linalg.norm(s) > self._gradient_accuracy**0.6 * new.x_norm
        if own.age > 4 * backend.size:
            own.estimate = None
        elif change is not None and is_long and np.isfinite(change).all():
            own.estimate = own.estimate + change

    def _constraints_hessians(
        self, point: AugmentedPoint, y: Table, with_differences: bool = True
    ) -> list[Curvature]:
        wanted = (
            each
            for each in self.each(point, y)
            if with_differences or not each[0].has_differenced_curvature
        )
        terms = (function.curvature_for(part, pull) for function, part, pull in wanted)
        return [each for each in terms if each is not None]

    def _summed(self, point: AugmentedPoint, hessians: list[Curvature]) -> Curvature:
        xp, own, penalties, share = self.backend.xp, self.own, self.penalties(), 0.0
        if own.reach:
            # A model that ignored the rows that are about to become active would step far past
            # them. Like a barrier's, a row's weight falls with the square of its slack.
            shifted = point.c + own.y / penalties
            slack = abs(xp.minimum(shifted - self.lower, self.upper - shifted)) / own.scales
            share = (own.reach / (own.reach + slack)) ** 2
        is_active = (point.multipliers != 0) | (self.lower == self.upper)
        weights = self.backend.contiguous(xp.where(is_active, 1, share) * penalties)
        penalised = [(f.linearise(part), w) for f, part, w in self.each(point, weights)]
        return SummedCurvature(self.backend, self.curvature_source, hessians, penalised)

    # ---- The start

    def _lay_out(self, point: AugmentedPoint) -> None:
        backend, own, sizes = self.backend, self.own, [p.residual.size for p in point.parts]
        limits = [each.limits(size) for each, size in zip(self.functions, sizes, strict=True)]
        self.lower, self.upper = (
            backend.from_host(np.concatenate(side)) for side in zip(*limits, strict=True)
        )
        self.rows = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
        stored_forms = {
            each is not None and (each.shape, each.dtype)
            for each in (own.y, own.scales, own.most_violations)
        }
        if stored_forms not in ({False}, {(point.c.shape, backend.dtype)}):
            raise ValueError(
                f"checkpoint is another problem's: its constraints do not have {point.c.size} rows"
            )

    def _begin(self, point: AugmentedPoint) -> bool:
        """Choose the first y and ρ. False if something is not finite."""
        backend, own, base = self.backend, self.own, point.base
        if not (math.isfinite(backend.norm(point.c)) and self.base.differentiate(base)):
            return False
        point.free_gradient, point.x_norm, point.grad_norm = (
            base.gradient,
            base.x_norm,
            backend.norm(base.gradient),
        )
        self.move_to(point)
        own.length = point.scaled_norm or point.metric.unit
        self.rescale(point)
        own.length = max(own.length, backend.norm(self.violations(point) / own.scales))
        own.most_violations = backend.xp.multiply(own.scales, 0.01 * own.length)
        if self._estimates:
            own.estimate = np.zeros((backend.size,) * 2)
        own.slope = self.slope_of_f(point) or abs(base.value) / own.length or 1.0
        own.y, own.penalty = backend.xp.zeros_like(point.c), FIRST_PENALTY * own.slope / own.length
        return True

    def _blame(self, point: AugmentedPoint, value: float = math.nan) -> float:
        parts = zip(self.functions, point.parts, strict=True)
        culprits = (f.name for f, p in parts if not math.isfinite(self.backend.norm(p.residual)))
        is_f = not math.isfinite(point.base.value)
        self.value_source = (
            self.base.value_source if is_f else next(culprits, self.base.gradient_source)
        )
        return value
