"""Vector functions c(x), alone or stacked: their values, Jacobians and the Hessian of y·c."""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from .._backends.base import Backend, Vector
from .._backends.vector import Table
from .callables import Guard, UserFunction
from .curvature import Curvature, curvature_from
from .differenced_curvature import DifferencedCurvature
from .jacobians import Jacobian, Linearisation, jacobian_from
from .point import Point
from .problem import Domain
from .residual import FitPoint, LeastSquares


class Linear:
    is_differenced = has_differenced_curvature = False

    def __init__(self, domain: Domain, name: str, matrix: Any) -> None:
        backend, rows = domain.backend, matrix.shape[0]
        self.name = name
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

    def error_of(self, point: FitPoint, y: Vector) -> Vector | None:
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
    ) -> None:
        super().__init__(domain, *functions, "constraint", sparsity)
        self.name, self._hess = name, hess
        self.has_differenced_curvature = hess is None
        self._state.unit, self.layout.may_be_empty = 1.0, True
        self._hess_guard = Guard(f"{name}.hess", self.backend, 1, self.budget)

    def linearise(self, point: FitPoint, is_nearby: bool = False) -> Jacobian:
        if point.jacobian is None and not point.residual.size:
            domain = Domain(self.backend, self.shape, None, None)
            point.jacobian = Linear(domain, self.name, np.zeros((0, point.x.size))).linearise(point)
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
        accuracy, steps = self.gradient_accuracy, (self.state.product_step, self._columns)
        return DifferencedCurvature(
            backend, self.gradient_source, pull_at, centre, self.box, accuracy, *steps
        )

    def error_of(self, point: FitPoint, y: Vector) -> Vector | None:
        """The likely error in each element of Jᵀy, if J is differenced."""
        if (errors := self.linearise(point).errors) is None:
            return None
        return self.backend.from_host(errors * (self.backend.norm(y) / math.sqrt(y.size)))


Function = Linear | Nonlinear


class StackPoint(NamedTuple):
    # All the rows' values, and the point as each function has it.
    values: Table
    parts: list[FitPoint]


class Stack:
    """Several functions as one, with the rows of each in turn."""

    def __init__(self, backend: Backend, functions: Sequence[Function]) -> None:
        self._backend, self._functions = backend, functions
        self.is_differenced = any(each.is_differenced for each in functions)
        self.has_differenced_curvature = any(each.has_differenced_curvature for each in functions)
        # How many rows each has. That is known after the first evaluation.
        self.sizes: list[int] = []
        self._nonlinear = {k: f for k, f in enumerate(functions) if isinstance(f, Nonlinear)}

    def states(self, prefix: str) -> dict[str, object]:
        return {f"{prefix}.{k}": each.state for k, each in self._nonlinear.items()}

    def forget(self) -> None:
        for each in self._nonlinear.values():
            each.forget()

    def evaluate(self, x: Vector, fingerprint: tuple[float, ...]) -> StackPoint:
        parts = [each.evaluate(x, fingerprint) for each in self._functions]
        self.sizes = self.sizes or [each.residual.size for each in parts]
        return StackPoint(self._backend.xp.concatenate([each.residual for each in parts]), parts)

    def split(self, rows: Table) -> list[Table]:
        return [rows[a:b] for a, b in pairwise(accumulate(self.sizes, initial=0))]

    def jacobians(self, point: StackPoint) -> list[Jacobian]:
        return [f.linearise(part) for f, part in zip(self._functions, point.parts, strict=True)]

    def row_norms(self, point: StackPoint, weights: Vector) -> Table:
        return self._backend.xp.concatenate([J.row_norms(weights) for J in self.jacobians(point)])

    def backward(
        self, point: StackPoint, y: Table, only_differenced: bool = False
    ) -> tuple[Vector, list[Vector]]:
        """Jᵀy as a new vector, and the likely errors that differences have left in it.

        It may be for only those functions whose Hessians would have to be differenced.
        """
        total, errors = self._backend.zeros(), []
        for function, part, pull in zip(self._functions, point.parts, self.split(y), strict=True):
            if function.has_differenced_curvature or not only_differenced:
                term = function.linearise(part).backward(pull)
                self._backend.combine(total, (1.0, total), (1.0, term))
                errors.append(function.error_of(part, pull))
        return total, [each for each in errors if each is not None]

    def hessians(self, point: StackPoint, y: Table) -> list[Curvature]:
        """The terms of Σ yᵢ ∇²cᵢ that may not be zero."""
        parts = zip(self._functions, point.parts, self.split(y), strict=True)
        terms = (function.curvature_for(part, pull) for function, part, pull in parts)
        return [each for each in terms if each is not None]

    def culprit(self, point: StackPoint) -> str:
        """The name of a function whose value is not finite, if there is one."""
        parts = zip(self._functions, point.parts, strict=True)
        return next((f.name for f, p in parts if not self._backend.norm(p.residual) < math.inf), "")

    def name_of(self, row: int) -> str:
        k = int(np.searchsorted(np.cumsum(self.sizes), row, side="right"))
        which = f"row {row - sum(self.sizes[:k])} of " if self.sizes[k] > 1 else ""
        return which + self._functions[k].name
