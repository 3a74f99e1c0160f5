"""What the loop asks of an objective: values, gradients and curvature at points."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from .._backends.base import Backend, Vector
from .box import Box
from .callables import UserFunction, overwritten_error
from .curvature import Curvature
from .differences import DifferencedCurvature
from .state import Memory, Point

# Turns a vector into a new array of the kind x0 was, in the given shape or else x0's.
Export = Callable[..., Any]


class Model(ABC):
    """An objective over a box. Each piece of work is done once a point."""

    # The callables to name in messages.
    value_source = "f"
    gradient_source = "grad"
    curvature_source = "hvp"
    # The user's objective is value_unit² times ``Point.value``.
    value_unit = 1.0
    # Whether the objective is a sum of squares, with a B that is not its Hessian.
    is_fit = False
    # Whether success is a zero residual, and not a zero gradient.
    seeks_root = False

    def __init__(self, backend: Backend, shape: tuple[int, ...], box: Box | None) -> None:
        self.backend = backend
        self.shape = shape
        self.box = box
        self.memory = Memory()
        self.gradient_accuracy = backend.eps

    # ---- What a model supplies

    @abstractmethod
    def _value(self, point: Point) -> float: ...

    @abstractmethod
    def _gradient(self, point: Point) -> Vector:
        """The gradient, perhaps in the user's buffer. The value may not have been asked for."""

    @abstractmethod
    def curvature(self, point: Point) -> Curvature:
        """The B that steps are taken with."""

    @abstractmethod
    def counts(self) -> tuple[int, int, int]:
        """Calls so far for values, first derivatives and second derivatives."""

    @abstractmethod
    def report(self, point: Point, export: Export) -> dict[str, Callable[[], Any]]:
        """The result's fields that describe ``point``, each computed when it is called."""

    def measured_curvature(self, point: Point) -> Curvature:
        """A B that comes from this point alone, fit to judge the distance to a solution."""
        return self.curvature(point)

    def hessian(self, point: Point) -> Curvature:
        """The true second derivative, fit to find negative curvature."""
        return self.measured_curvature(point)

    def natural_scale(self, point: Point) -> Vector | None:
        """The D that suits this model when the user gives none."""
        return None

    def learn(self, old: Point, new: Point) -> None:  # noqa: B027
        """Take in an accepted step."""

    def has_lost_a_variable(self, old: Point, new: Point) -> bool:
        """Whether the step has run onto a plateau, from which some variable cannot be won back."""
        return False

    def forget(self) -> None:  # noqa: B027
        """Drop whatever approximation of B has been carried from earlier points."""

    def residual_norm(self, point: Point) -> float:
        raise NotImplementedError

    def is_root(self, point: Point, tolerance: float, least_sizes: Vector) -> bool:
        raise NotImplementedError

    # ---- Points

    def evaluate(self, x: Vector, fingerprint: tuple[float, ...] | None = None) -> Point:
        """The point x with its value. The model now owns x."""
        point = Point(x, x.reshape(self.shape), fingerprint or self._fingerprint(x))
        point.value = self._value(point)
        return point

    def advance(self, point: Point, vector: Vector, factor: float) -> Point | None:
        """The point ``factor * vector`` away, with its value; None if that is no move at all."""
        x = self.backend.empty()
        operation = "advance" if self.box is None else "advance_in_box"
        sums = self.backend.run(operation, (x, point.x, vector, *(self.box or ())), (factor,))
        self._check(point, sums[2:4], f"{self.curvature_source} (or precond or scale)")
        if sums[4] == 0:
            return None
        if not sums[1] < math.inf:
            # The step overflowed, and no callable should see such an x.
            return Point(x, None, sums[:2])
        return self.evaluate(x, sums[:2])

    def differentiate(self, point: Point) -> None:
        """Fill in the gradient and the norms. ``grad_norm`` shows if it is not finite."""
        if point.gradient is not None:
            return
        backend = self.backend
        given = self._gradient(point)
        gradient = backend.empty()
        sums = backend.run("take_gradient", (gradient, given, point.x))
        del given
        self._check(point, sums[2:], f"{self.value_source} or {self.gradient_source}")
        point.x_norm = backend.norm(point.x, squares=sums[1])
        point.grad_norm = backend.norm(gradient, squares=sums[0])
        point.free_gradient = gradient
        if self.box is not None:
            point.free_gradient = backend.empty()
            backend.run("project_gradient", (point.free_gradient, gradient, point.x, *self.box))
            if point.grad_norm < math.inf:
                point.grad_norm = backend.norm(point.free_gradient)
        point.gradient = gradient
        self.memory.scalars.setdefault("start_norm", point.x_norm)

    def check_intact(self, point: Point) -> None:
        self._check(
            point, self._fingerprint(point.x), f"{self.curvature_source} (or precond or scale)"
        )

    def _fingerprint(self, x: Vector) -> tuple[float, ...]:
        return self.backend.run("fingerprint", (x,))

    @staticmethod
    def _check(point: Point, fingerprint: tuple[float, ...], culprits: str) -> None:
        if fingerprint != point.fingerprint and point.fingerprint[1] < math.inf:
            raise overwritten_error(culprits)

    # ---- For subclasses

    def _gradient_at(self, x: Vector) -> Vector:
        return self._gradient(Point(x, x.reshape(self.shape), ()))

    def _differenced_hessian(self, point: Point) -> Curvature:
        if "differenced" not in point.cache:
            point.cache["differenced"] = DifferencedCurvature(
                self.backend,
                self.gradient_source,
                self._gradient_at,
                point,
                self.box,
                self.gradient_accuracy,
                self.memory,
            )
        return point.cache["differenced"]


def calls_of(function: UserFunction | None) -> int:
    return 0 if function is None else function.calls
