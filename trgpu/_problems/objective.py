"""The problem that ``minimize`` solves: f, its gradient, and its Hessian in any form."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._backends.base import Vector
from .callables import Guard, UserFunction, as_number, as_vector
from .curvature import Curvature, MatrixCurvature, ProductCurvature, curvature_from
from .dense import cholesky
from .point import Point
from .problem import Domain, Problem
from .quasi_newton import QUASI_NEWTON, Secants
from .stored import stored
from .trouble import NumericalTrouble


@dataclass(eq=False)
class ObjectivePoint(Point):
    # With ``grad=True``, the gradient that f returned with its value.
    given_gradient: Any = None
    # The number of that call of f. A later call may have overwritten the gradient's buffer.
    call: int = 0


@dataclass
class ObjectiveState:
    secants: Secants = stored("secants", Secants)
    # With ``hessian_every``: the last Hessian, and how many points have shared it.
    reused_hessian: np.ndarray | None = stored("reused_hessian")
    hessian_age: int = stored("hessian_age", 0)


class Objective(Problem[ObjectivePoint]):
    """A smooth scalar function to minimise.

    ``grad`` is True if f returns the gradient too, and None for finite differences.
    ``hess`` is a callable or the name of a quasi-Newton update. It is called, or a matrix is formed
    from products, once in ``hessian_every`` points.
    """

    point_type = ObjectivePoint

    def __init__(
        self,
        domain: Domain,
        f: UserFunction,
        grad: UserFunction | bool | None,
        hvp: UserFunction | None,
        hess: UserFunction | str | None,
        hessian_every: int = 1,
    ) -> None:
        super().__init__(domain, is_differenced=grad is None)
        self._state = ObjectiveState()
        self._f = f
        self._f_gives_gradient = grad is True
        self._grad = grad if isinstance(grad, UserFunction) else None
        self._hvp, self._has_hvp = hvp, hvp is not None
        self._hess = hess if isinstance(hess, UserFunction) else None
        self._quasi_newton = None
        if isinstance(hess, str):
            self._quasi_newton = QUASI_NEWTON[hess](self.backend, self._state.secants)
            self.update_name = hess
        self._operator_guard = Guard("hess", self.backend, 1, self.budget)
        self._hessian_every = hessian_every
        self.is_approximate = isinstance(hess, str) or hessian_every > 1
        self.has_differences = grad is None or not (hvp or self._hess)
        self.has_only_products = hess is None
        self._reused: Curvature | None = None
        self._assembles = False
        if self._grad is None:
            self.gradient_source = "f"
        self.curvature_source = "hess" if self._hess else "hvp" if hvp else self.gradient_source

    @property
    def own_state(self) -> ObjectiveState:
        return self._state

    def counts(self) -> tuple[int, int, int]:
        gradients = self._f if self._f_gives_gradient else self._grad
        seconds = getattr(self._hvp, "calls", 0) + getattr(self._hess, "calls", 0)
        return self._f.calls, getattr(gradients, "calls", 0), seconds

    def _value(self, point: ObjectivePoint) -> float:
        output = self._f(point.shaped)
        if self._f_gives_gradient:
            if not isinstance(output, tuple | list) or len(output) != 2:
                raise TypeError(
                    "with grad=True, f must return (value, gradient), "
                    f"but returned {type(output).__name__}"
                )
            (output, point.given_gradient), point.call = output, self._f.calls
        return self.backend.agree(as_number(output, "f"))

    def _gradient(self, point: ObjectivePoint, is_nearby: bool) -> Vector:
        if self._grad is not None:
            return as_vector(self._grad(point.shaped), "grad", self.shape, self.backend)
        if is_nearby or (self._f_gives_gradient and self._f.calls != point.call):
            point.value = self._value(point)
        if not self._f_gives_gradient:
            return self._differenced_gradient(point, is_nearby)
        given, point.given_gradient = point.given_gradient, None
        return as_vector(given, "f (its gradient)", self.shape, self.backend)

    def _differenced_gradient(self, point: ObjectivePoint, is_nearby: bool) -> Vector:
        backend, f, shape = self.backend, self._f, self.shape

        def on_host(x: np.ndarray) -> np.ndarray:
            return np.array([as_number(f(backend.from_host(x).reshape(shape)), "f")])

        value = np.array([point.value])
        if is_nearby:
            x = backend.to_host(point.x)
            return backend.from_host(self._differences.again(on_host, x, value)[0])
        rows, errors = self._differences.jacobian(on_host, point.x, value, self.state.noise)
        point.gradient_error = backend.from_host(errors)
        return backend.from_host(rows[0])

    def curvature(self, point: ObjectivePoint) -> Curvature:
        if self._quasi_newton is not None:
            return self.tally.of(self._quasi_newton.curvature(point, partial(self.hessian, point)))
        if self._hessian_every == 1:
            return self.hessian(point)
        # Reuse the object along with the matrix, so that its factorisation is reused too.
        if self._state.reused_hessian is None:
            self._state.reused_hessian, self._reused = self.hessian(point).matrix(), None
        if self._reused is None:
            self._reused = MatrixCurvature(
                self.backend, self.curvature_source, self._state.reused_hessian
            )
        self._reused.probed = None
        return self.tally.of(self._reused)

    def measured_curvature(self, point: ObjectivePoint) -> Curvature:
        return self.hessian(point)

    def hessian(self, point: ObjectivePoint) -> Curvature:
        if point.hessian is None and self._hess is not None:
            if self._assembles:
                self.backend.release_spare()  # An assembly is often the peak of the whole process.
            given = self._hess(point.shaped)
            point.hessian = curvature_from(given, self._operator_guard, self.shape, self.backend)
            self._assembles = point.hessian.sparsity is not None
        elif point.hessian is None and self._hvp and self._has_hvp:
            product = partial(self._hvp, point.shaped)
            point.hessian = ProductCurvature(self.backend, "hvp", product, self.shape)
        return super().hessian(point)

    @staticmethod
    def dense_hessian(point: ObjectivePoint) -> np.ndarray | None:
        """The true Hessian, if it has already been formed as a matrix."""
        try:
            return point.hessian.matrix() if point.hessian and point.hessian.is_formed else None
        except NumericalTrouble:
            return None

    def is_degenerate(self, point: ObjectivePoint) -> bool:
        if (B := self.dense_hessian(point)) is None:
            # Differences that show no effect at all may only have been too short.
            return self.is_differenced and not bool(abs(point.gradient).all())
        x, gradient, free = map(
            self.backend.to_host, (point.x, point.gradient, point.free_gradient)
        )
        sizes, least = np.maximum(abs(x), 1.0), self.backend.eps**-0.25 * self.noise(point)
        is_loose = abs(gradient - free) * sizes <= least
        with np.errstate(all="ignore"):
            doubt = least / sizes / sizes + self.backend.eps**0.5 * B.diagonal()
            return is_loose.any() and cholesky((B - np.diag(doubt))[is_loose][:, is_loose]) is None

    def go_without_products(self, point: ObjectivePoint) -> bool:
        had_hvp, self._has_hvp, point.hessian = self._has_hvp, False, None
        self.has_differences, self.curvature_source = True, self.gradient_source
        return had_hvp

    def learn(self, old: ObjectivePoint, new: ObjectivePoint) -> None:
        super().learn(old, new)
        if self._quasi_newton is not None:
            self._quasi_newton.update(old, new)
        self._state.hessian_age = (self._state.hessian_age + 1) % self._hessian_every
        if self._state.hessian_age == 0:
            self._state.reused_hessian = None

    def forget(self) -> None:
        super().forget()
        if self._quasi_newton is not None:
            self._quasi_newton.forget()
        self._state.reused_hessian = None
