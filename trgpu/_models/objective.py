"""The model of ``minimize``: f, its gradient, and second derivatives in any of their forms."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._backends.base import Backend, Vector
from .box import Box
from .callables import Guard, UserFunction, as_number, as_vector
from .curvature import Curvature, MatrixCurvature, ProductCurvature, curvature_from
from .differences import CentralDifferences
from .model import Export, Model, calls_of
from .quasi_newton import QUASI_NEWTON, QuasiNewton
from .state import Point


class Objective(Model):
    """``grad`` is True if f returns the gradient too, and None for differences.

    ``hess`` is a callable or the name of a quasi-Newton update. It is called, or a matrix is formed
    from products, once in ``hessian_every`` points.
    """

    def __init__(
        self,
        backend: Backend,
        shape: tuple[int, ...],
        box: Box | None,
        f: UserFunction,
        grad: UserFunction | bool | None,
        hvp: UserFunction | None,
        hess: UserFunction | str | None,
        hessian_every: int = 1,
    ) -> None:
        super().__init__(backend, shape, box)
        self._f = f
        self._f_gives_gradient = grad is True
        self._grad = grad if isinstance(grad, UserFunction) else None
        self._hvp = hvp
        self._hess = hess if isinstance(hess, UserFunction) else None
        self._quasi_newton: QuasiNewton | None = None
        if isinstance(hess, str):
            self._quasi_newton = QUASI_NEWTON[hess](backend, self.memory)
        self._operator_guard = Guard("hess", backend, watched_calls=1)
        self._hessian_every = hessian_every
        self._held: tuple[np.ndarray, Curvature] | None = None
        if self._grad is None:
            self.gradient_source = "f"
        if grad is None:
            self.gradient_accuracy = backend.eps ** (2 / 3)
        self.curvature_source = "hess" if self._hess else "hvp" if hvp else self.gradient_source

    def counts(self) -> tuple[int, int, int]:
        gradients = self._f if self._f_gives_gradient else self._grad
        return self._f.calls, calls_of(gradients), calls_of(self._hvp) + calls_of(self._hess)

    def report(self, point: Point, export: Export) -> dict[str, Callable[[], Any]]:
        value, gradient = point.value, point.gradient
        return {"fun": lambda: value, "jac": lambda: export(gradient)}

    def _value(self, point: Point) -> float:
        output = self._f(point.shaped)
        if self._f_gives_gradient:
            if not isinstance(output, tuple | list) or len(output) != 2:
                raise TypeError(
                    "with grad=True, f must return (value, gradient), "
                    f"but returned {type(output).__name__}"
                )
            output, point.cache["gradient"] = output
        return self.backend.agree(as_number(output, "f"))

    def _gradient(self, point: Point) -> Vector:
        if self._grad is not None:
            return as_vector(self._grad(point.shaped), "grad", self.shape, self.backend)
        if not self._f_gives_gradient:
            return self._differenced_gradient(point)
        if "gradient" not in point.cache:
            self._value(point)
        return as_vector(point.cache.pop("gradient"), "f (its gradient)", self.shape, self.backend)

    def _differenced_gradient(self, point: Point) -> Vector:
        backend, f, shape = self.backend, self._f, self.shape

        def on_host(x: np.ndarray) -> np.ndarray:
            return np.array([as_number(f(backend.from_host(x).reshape(shape)), "f")])

        value = self._value(point) if np.isnan(point.value) else point.value
        differences = CentralDifferences(on_host, backend, self.box, self.memory, backend.eps)
        gradient = differences.jacobian(point.x, np.array([value]))[0]
        point.gradient_noise = 0.25 * backend.eps * abs(value) * differences.noise_gain
        return backend.from_host(gradient)

    def curvature(self, point: Point) -> Curvature:
        if self._quasi_newton is not None:
            return self._quasi_newton.curvature(point, self.measured_curvature(point))
        if self._hessian_every > 1:
            return self._held_curvature(point)
        return self.measured_curvature(point)

    def measured_curvature(self, point: Point) -> Curvature:
        if "curvature" not in point.cache:
            curvature: Curvature
            if self._hess is not None:
                given = self._hess(point.shaped)
                curvature = curvature_from(given, self._operator_guard, self.shape, self.backend)
            elif self._hvp is not None:
                product = partial(self._hvp, point.shaped)
                curvature = ProductCurvature(self.backend, "hvp", product, self.shape)
            else:
                curvature = self._differenced_hessian(point)
            point.cache["curvature"] = curvature
        return point.cache["curvature"]

    def _held_curvature(self, point: Point) -> Curvature:
        """The last Hessian, as the same object while it lasts so that its factor is kept too."""
        matrices = self.memory.matrices
        if "held_hessian" not in matrices:
            matrices["held_hessian"] = self.measured_curvature(point).matrix()
        matrix = matrices["held_hessian"]
        if self._held is None or self._held[0] is not matrix:
            self._held = (matrix, MatrixCurvature(self.backend, self.curvature_source, matrix))
        return self._held[1]

    def learn(self, old: Point, new: Point) -> None:
        if self._quasi_newton is not None:
            self._quasi_newton.update(old, new)
        if self._hessian_every > 1:
            age = (self.memory.scalars.get("hessian_age", 0) + 1) % self._hessian_every
            self.memory.scalars["hessian_age"] = age
            if age == 0:
                self.memory.matrices.pop("held_hessian", None)

    def forget(self) -> None:
        if self._quasi_newton is not None:
            self._quasi_newton.forget()
        self.memory.matrices.pop("held_hessian", None)
