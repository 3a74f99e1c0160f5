"""The base class of problems: it evaluates f, its gradient, its Hessian and its noise at points."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from .._backends.base import Backend, Pass, Vector
from .box import Box
from .budget import Budget
from .callables import UserFunction, as_vector, overwritten_error
from .curvature import Curvature, Tally
from .differenced_curvature import DifferencedCurvature, ProductStep
from .differences import Differencer, DifferenceSteps
from .metric import Metric, check_scale
from .noise import Line, jump
from .point import Point
from .stored import stored

P = TypeVar("P", bound=Point)

# A sum of many terms is wrong by about this many units in the last place.
_ROUND_OFF_ULPS = 16
# Two noisy values may differ by this many standard deviations; the estimate of one is rough.
_DEVIATIONS = 8


class Export(Protocol):
    """Converts results to the array type of x0. None stands for a vector of NaN."""

    def variables(self, vector: Vector | None) -> Any: ...

    def residual(self, vector: Vector | None, shape: tuple[int, ...] | None) -> Any: ...

    def array(self, matrix: Any) -> Any:
        """Convert a host array."""


class Domain(NamedTuple):
    """The back end, shape and bounds of x, and the user's scaling and limits, if any."""

    backend: Backend
    shape: tuple[int, ...]
    box: Box | None
    scale: Metric | UserFunction | None
    budget: Budget | None = None


@dataclass
class ProblemState:
    first_differences: DifferenceSteps = stored("first_differences", DifferenceSteps)
    second_differences: DifferenceSteps = stored("second_differences", DifferenceSteps)
    product_step: ProductStep = stored("product_step", ProductStep)
    # The standard deviation of the noise in f, if measured near the present value of f.
    noise: float = stored("noise", 0.0)


class Problem(ABC, Generic[P]):
    """An objective function with optional bounds. What is computed at a point is cached on it."""

    point_type: type[P]
    front_end = "minimize"
    # The callables to name in messages.
    value_source = "f"
    gradient_source = "grad"
    curvature_source = "hvp"
    # Whether the objective is a sum of squares, with a B that is not its Hessian.
    is_fit = False
    # Whether steps use a quasi-Newton B, or a Hessian from an earlier point.
    is_approximate = False
    # The name of the quasi-Newton update that gives B, if one does.
    update_name = ""
    # Whether B comes one product at a time, at about the cost of a gradient.
    has_only_products = False
    # False for a square system with no Jᵀ. A point's ``gradient`` then holds the residual.
    knows_gradient = True

    @property
    def must_exclude_saddles(self) -> bool:
        """Whether a saddle would give a wrong verdict, at any size and whatever was asked."""
        return False

    def __init__(self, domain: Domain, is_differenced: bool) -> None:
        backend, self.shape, self.box, self._scale, self.budget = domain
        self.backend, self.tally = backend, Tally()
        # Whether the gradient is differenced, and whether it or B is.
        self.is_differenced = self.has_differences = is_differenced
        eps = backend.eps
        self._round_off = _ROUND_OFF_ULPS * eps
        self.gradient_accuracy = accuracy = eps ** (2 / 3) if is_differenced else eps
        self._differences = Differencer(backend, self.box, eps, eps**0.5, may_be_one_sided=True)
        self._columns = Differencer(backend, self.box, accuracy, wanted=accuracy**0.4)
        self.state = ProblemState(self._differences.state, self._columns.state)

    # ---- What a subclass supplies

    @abstractmethod
    def _value(self, point: P) -> float: ...

    @abstractmethod
    def _gradient(self, point: P, is_nearby: bool) -> Vector:
        """The gradient, perhaps in the user's buffer.

        ``is_nearby`` marks a point of a finite difference, which may have no value yet.
        """

    @abstractmethod
    def curvature(self, point: P) -> Curvature:
        """The B that steps are taken with."""

    @abstractmethod
    def counts(self) -> tuple[int, int, int]:
        """Calls so far for values, first derivatives and second derivatives."""

    @property
    @abstractmethod
    def own_state(self) -> Any:
        """The subclass's own state, as a dataclass for checkpoints."""

    @property
    def value_unit(self) -> float:
        """A scale factor u, such that the user's objective is u² · ``Point.value``."""
        return 1.0

    def reported_value(self, point: P) -> float:
        """What the history records."""
        return point.value

    def measured_curvature(self, point: P) -> Curvature:
        """B evaluated at this point and not carried over, as the convergence test needs."""
        return self.curvature(point)

    def hessian(self, point: P) -> Curvature:
        """The true Hessian, for detecting negative curvature. By default, by differences."""
        if point.hessian is None:
            point.hessian = DifferencedCurvature(
                self.backend,
                self.gradient_source,
                self._gradient_at,
                point,
                self.box,
                self.gradient_accuracy,
                self.state.product_step,
                self._columns,
            )
        return self.tally.of(point.hessian)

    def _natural_scale(self, point: P) -> Vector | None:
        """The default scaling D of the trust region, or None for the identity."""
        return None

    def learn(self, old: P, new: P) -> None:
        """Update the state after an accepted step."""
        if old.value - new.value > 100 * _DEVIATIONS * self.state.noise:
            self.state.noise = 0.0  # Round-off falls with f.

    def note_iterate(self, x: np.ndarray) -> None:
        """Let a differenced B learn the variables' sizes, even where it is not formed."""
        if self.has_differences:
            self._columns.note_point(x)

    def forget(self) -> None:
        """Drop whatever approximation of B has been carried from earlier points."""
        self.state.product_step.length = 0.0

    def go_without_products(self, point: P) -> bool:
        """Take B from differences of the gradient from now on. False if it does already."""
        return False

    def has_lost_a_variable(self, old: P, new: P) -> bool:
        """Whether the step has reached a plateau, where f no longer depends on some variable."""
        return False

    def is_degenerate(self, point: P) -> bool:
        """Whether B is known to leave some variable undetermined."""
        return False

    def flat_directions(self, point: P, moved: Callable[[Vector], P]) -> list[Vector]:
        """Directions in which B is known to be all but flat. ``moved`` evaluates a move from x."""
        return []

    # ---- Points

    def evaluate(self, x: Vector, fingerprint: tuple[float, ...] | None = None) -> P:
        """The point x with its value. The point takes ownership of x."""
        point = self.point_type(x, x.reshape(self.shape), fingerprint or self._fingerprint(x))
        point.value = self._value(point)
        return point

    def advance(self, point: P, vector: Vector, factor: float) -> P | None:
        """The point ``factor * vector`` away, with its value; None if that is no move at all."""
        x = self.backend.empty()
        operation = "advance" if self.box is None else "advance_in_box"
        sums = self.backend.run(operation, (x, point.x, vector, *(self.box or ())), (factor,))
        if sums[2:4] != point.fingerprint:
            self.check_intact(point)
        if sums[4] == 0:
            return None
        if not sums[1] < math.inf:
            # The step overflowed, and no callable should see such an x.
            return self.point_type(x, None, sums[:2])
        return self.evaluate(x, sums[:2])

    def differentiate(self, point: P) -> bool:
        """Fill in the gradient and the norms, unless f is not finite. True if both are."""
        if point.has_gradient or not math.isfinite(point.value):
            return math.isfinite(point.grad_norm)
        backend = self.backend
        given = self._gradient(point, is_nearby=False)
        gradient = free = backend.empty()
        passes: list[Pass] = [("take_gradient", (gradient, given, point.x), ())]
        if self.box is not None and self.knows_gradient:
            free = backend.empty()
            passes += [("project_gradient", (free, gradient, point.x, *self.box), ())]
            passes += [backend.squares_pass(free)]
        sums, *projected = backend.run_all(*passes)
        del given, passes
        if sums[2:] != point.fingerprint:
            self.check_intact(point, f"{self.value_source} or {self.gradient_source}")
        point.x_norm = backend.norm(point.x, squares=sums[1])
        point.grad_norm = backend.norm(gradient, squares=sums[0])
        point.gradient, point.free_gradient = gradient, free
        if projected and point.grad_norm < math.inf:
            point.grad_norm = backend.norm(free, squares=projected[-1][0])
        point.has_gradient = True
        return math.isfinite(point.grad_norm)

    def move_to(self, point: P) -> None:
        """Make a differentiated point the current iterate, and set its trust-region norm."""
        backend = self.backend
        if isinstance(self._scale, Metric):
            metric = self._scale
        else:
            if self._scale is None:
                scale = self._natural_scale(point)
            else:
                scale = as_vector(self._scale(point.shaped), "scale", self.shape, backend)
                check_scale(backend, scale)
            metric = Metric(backend) if scale is None else Metric.from_scale(backend, scale)
        point.metric, point.scaled_norm, point.scaled_grad_norm = (
            metric,
            point.x_norm,
            point.grad_norm,
        )
        if metric.weights is not None:
            length, point.scaled_grad_norm = metric.both_lengths(point.x, point.free_gradient)
            point.scaled_norm = metric.unit * length

    def slope(self, gradient: Vector, vector: Vector, factor: float) -> float:
        """Along the step ``factor * vector``; NaN if ``gradient`` only stands in for one."""
        return self.backend.dot(gradient, vector, factor) if self.knows_gradient else math.nan

    def check_intact(self, point: P, culprits: str = "") -> None:
        """Raise if a callable has written to x."""
        if self._fingerprint(point.x) != point.fingerprint and point.fingerprint[1] < math.inf:
            raise overwritten_error(culprits or f"{self.curvature_source} (or precond or scale)")

    def _fingerprint(self, x: Vector) -> tuple[float, ...]:
        return self.backend.run("fingerprint", (x,))

    def _gradient_at(self, x: Vector) -> Vector:
        return self._gradient(self.point_type(x, x.reshape(self.shape), ()), is_nearby=True)

    # ---- Noise

    def round_off(self, point: P) -> float:
        return self._round_off * abs(point.value)

    def noise(self, point: P) -> float:
        """The largest difference between two values of f near ``point`` that noise explains."""
        return max(self.round_off(point), _DEVIATIONS * self.state.noise)

    @property
    def hints_at_noise(self) -> bool:
        """Whether finite differences suggest noise in f that has not been measured yet."""
        return self._differences.have_met_noise and not self.state.noise

    def measure_noise(self, point: P, line: Line, needed: float) -> None:
        """Measure f's noise, unless it is far too small to account for a change of ``needed``."""
        least = max(self.noise(point), needed / 100) / _DEVIATIONS
        deviation = line.noise(lambda x: self.evaluate(x).value, point.value, least)
        if deviation > least and (smooth := self._without_walls(point)):
            again = line.noise(lambda x: smooth(self.evaluate(x)), point.value, least)
            deviation = min(deviation, again)
        if deviation > least:
            self._set_noise(point, deviation)

    def measure_jump(self, point: P, trial: P, vector: Vector, factor: float) -> None:
        """Count a discontinuity along the step as noise, as when an ODE solver adds a step."""
        value = self._without_walls(point) or attrgetter("value")

        def along(t: float) -> float:
            return value(self.advance(point, vector, t * factor) or point)

        if (size := jump(along, point.value, value(trial))) > self.noise(point):
            self._set_noise(point, size / _DEVIATIONS)

    def _without_walls(self, point: P) -> Callable[[P], float] | None:
        """If f has terms so stiff that they could pass for noise: f near ``point`` without them."""
        return None

    def _set_noise(self, point: P, deviation: float) -> None:
        if _DEVIATIONS * deviation > 16 * self.noise(point):
            self._differences.forget()
        self.state.noise = deviation

    def gradient_noise(self, point: P, line: Line) -> Vector:
        """The standard deviation of the noise in each element of the gradient."""
        return self.backend.contiguous(line.noise(self._gradient_at, point.gradient))

    def line(self, point: P, vector: Vector, factor: float, share: float) -> Line:
        return Line(self.backend, self.box, point.x, vector, factor, share)

    def differentiate_afresh(self, point: P) -> None:
        """Choose all finite-difference steps again, now that noise has been measured."""
        self.state.product_step.length = 0.0
        self._columns.forget()
        if isinstance(point.hessian, DifferencedCurvature):
            point.hessian = None
        if self.is_differenced:
            self._differences.forget()
            fresh = self.evaluate(point.x, point.fingerprint)
            if self.differentiate(fresh):
                self.move_to(fresh)
                vars(point).update(vars(fresh))
