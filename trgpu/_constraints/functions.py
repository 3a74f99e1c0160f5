"""The user's constraints l ≤ c(x) ≤ u: their values, Jacobians and curvature."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends.base import Vector
from .._problems.callables import Guard, UserFunction
from .._problems.curvature import Curvature, curvature_from
from .._problems.differenced_curvature import DifferencedCurvature
from .._problems.jacobians import Jacobian, Linearisation, jacobian_from
from .._problems.point import Point
from .._problems.problem import Domain
from .._problems.residual import FitPoint, LeastSquares

# Given the number of rows, their lower and upper limits on the host.
Limits = Callable[[int], tuple[np.ndarray, np.ndarray]]


class Linear:
    is_differenced = has_differenced_curvature = False

    def __init__(self, domain: Domain, name: str, matrix: Any, limits: Limits) -> None:
        backend, rows = domain.backend, matrix.shape[0]
        self.name, self.limits = name, limits
        setting = Linearisation(
            backend, f"{name}.A", backend.xp.zeros(rows), 1.0, None, lambda: None
        )
        guard = Guard(f"{name}.A", backend, 1, domain.budget)
        self._jacobian = jacobian_from(
            matrix, setting, ((rows,), domain.shape), (guard, guard), None
        )

    def evaluate(self, x: Vector, fingerprint: tuple[float, ...]) -> FitPoint:
        point = FitPoint(x, None, fingerprint, jacobian=self._jacobian)
        point.residual = self._jacobian.forward(x).copy()
        return point

    def linearise(self, point: FitPoint) -> Jacobian:
        return self._jacobian

    def curvature_for(self, point: FitPoint, y: Vector) -> Curvature | None:
        return None


class Nonlinear(LeastSquares):
    """c is evaluated and differentiated as a fit's residual is, in all the same forms."""

    def __init__(
        self,
        domain: Domain,
        name: str,
        functions: tuple[UserFunction, UserFunction | None],
        hess: Callable[[Any, Vector], Any] | None,
        sparsity: Callable[[int], Any] | None,
        limits: Limits,
    ) -> None:
        super().__init__(domain, *functions, "constraint", sparsity)
        self.name, self.limits, self._hess = name, limits, hess
        self.has_differenced_curvature = hess is None
        self._state.unit = 1.0
        self._hess_guard = Guard(f"{name}.hess", self.backend, 1, self.budget)

    def linearise(self, point: FitPoint, is_nearby: bool = False) -> Jacobian:
        if point.jacobian is None:
            point.jacobian = self._jacobian(point, is_nearby)
            if not point.jacobian.has_transpose:
                raise TypeError(f"{self.name}.jac returned an operator with no rmatvec")
        return point.jacobian

    def curvature_for(self, point: FitPoint, y: Vector) -> Curvature | None:
        """Σ yᵢ ∇²cᵢ, or None if y is zero."""
        backend = self.backend
        if not backend.norm(y):
            return None
        if self._hess is not None:
            return curvature_from(
                self._hess(point.shaped, y), self._hess_guard, self.shape, backend
            )

        def pull_at(x: Vector) -> Vector:
            nearby = FitPoint(x, x.reshape(self.shape), ())
            if self.is_differenced:
                self._value(nearby)
            else:
                nearby.residual = point.residual  # Only its size is read.
            return self.linearise(nearby, is_nearby=True).backward(y)

        centre = Point(point.x, None, (), x_norm=backend.norm(point.x))
        centre.gradient = backend.combine(backend.empty(), (1.0, self.linearise(point).backward(y)))
        centre.grad_norm, centre.gradient_error = (
            backend.norm(centre.gradient),
            self.error_of(point, y),
        )
        accuracy, steps = self._gradient_accuracy, (self.state.product_step, self._columns)
        return DifferencedCurvature(
            backend, self.gradient_source, pull_at, centre, self.box, accuracy, *steps
        )

    def error_of(self, point: FitPoint, y: Vector) -> Vector | None:
        """The likely error in each element of Jᵀy, if J is differenced."""
        if (errors := self.linearise(point).errors) is None:
            return None
        return self.backend.from_host(errors * (self.backend.norm(y) / math.sqrt(y.size)))


Function = Linear | Nonlinear
