"""The model of ``least_squares`` and ``root``: f = ½‖r‖², g = Jᵀr and B = JᵀJ."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from .._backends.base import Backend, Vector, power_of_two
from .box import Box
from .callables import Guard, UserFunction, as_real_array
from .curvature import Curvature
from .differences import CentralDifferences
from .jacobians import DenseJacobian, Jacobian, jacobian_from
from .model import Export, Model, calls_of
from .state import Point

_ROOT_PROBES = 3


class GaussNewton(Model):
    """``jac`` is None for differences.

    A first residual that is very large or small sets ``value_unit``, by which r and J are divided
    so that their products stay inside the dtype's range.
    """

    value_source = "residual"
    is_fit = True

    def __init__(
        self,
        backend: Backend,
        shape: tuple[int, ...],
        box: Box | None,
        residual: UserFunction,
        jac: UserFunction | None,
        seeks_root: bool,
    ) -> None:
        super().__init__(backend, shape, box)
        self.seeks_root = seeks_root
        self.gradient_source = self.curvature_source = "jac" if jac else "residual"
        self._residual = residual
        self._jac = jac
        self._residual_shape: tuple[int, ...] | None = None
        self._products = 0
        self._guards = (Guard("jac's matvec", backend, 1), Guard("jac's rmatvec", backend, 1))
        if jac is None:
            self.gradient_accuracy = backend.eps ** (2 / 3)

    @property
    def value_unit(self) -> float:  # type: ignore[override]
        return self.memory.scalars.get("residual_unit", 1.0)

    def counts(self) -> tuple[int, int, int]:
        return self._residual.calls, calls_of(self._jac), self._products

    def _count_product(self) -> None:
        self._products += 1

    def _call_residual(self, shaped: Any) -> Vector:
        array = as_real_array(self._residual(shaped), "residual", self.backend)
        if self._residual_shape is None:
            if not sum(self.backend.gather(array.size)):
                raise ValueError("residual must return at least one value, but returned none")
            self._residual_shape = array.shape
        if array.shape != self._residual_shape:
            raise ValueError(
                f"residual must always return shape {self._residual_shape}, as it did at first, "
                f"but returned shape {array.shape}"
            )
        return self.backend.contiguous(array)

    def _value(self, point: Point) -> float:
        backend = self.backend
        given = self._call_residual(point.shaped)
        norm = backend.norm(given)
        ordinary = backend.eps**0.5 < norm < backend.eps**-0.5
        unit = self.memory.scalars.setdefault(
            "residual_unit", 1 if ordinary else power_of_two(norm)
        )
        point.cache["residual"] = backend.combine(backend.xp.empty_like(given), (1 / unit, given))
        norm = point.cache["residual_norm"] = norm / unit
        return 0.5 * norm * norm

    def _gradient(self, point: Point) -> Vector:
        if "residual" not in point.cache:
            self._value(point)
        return self.curvature(point).backward(point.cache["residual"])

    def curvature(self, point: Point) -> Jacobian:
        if "jacobian" not in point.cache:
            assert self._residual_shape is not None
            residual = point.cache["residual"]
            given = self._jac(point.shaped) if self._jac else self._differenced_jacobian(point)
            shapes = (self._residual_shape, self.shape)
            jacobian = jacobian_from(
                given, self.backend, shapes, residual, 1 / self.value_unit, self._guards
            )
            jacobian.source = self.gradient_source
            if self._jac is None:
                jacobian.accuracy = self.backend.eps**0.62
            jacobian.on_product = self._count_product
            point.cache["jacobian"] = jacobian
        return point.cache["jacobian"]

    def _differenced_jacobian(self, point: Point) -> np.ndarray:
        backend = self.backend

        def on_host(x: np.ndarray) -> np.ndarray:
            residual = self._call_residual(backend.from_host(x).reshape(self.shape))
            return backend.to_host(residual).astype(np.float64)

        value = backend.to_host(point.cache["residual"]).astype(np.float64) * self.value_unit
        differences = CentralDifferences(on_host, backend, self.box, self.memory, backend.eps)
        return differences.jacobian(point.x, value)

    def hessian(self, point: Point) -> Curvature:
        return self._differenced_hessian(point)

    def natural_scale(self, point: Point) -> Vector | None:
        """Moré's scaling: the largest norm that each column of J has had."""
        norms = self._column_norms(point)
        if norms is None:
            return None
        xp, vectors = self.backend.xp, self.memory.vectors
        norms = vectors["column_norms"] = xp.maximum(norms, vectors.get("column_norms", norms))
        largest = float(norms.max()) or 1.0
        # A column of zeros says nothing of its variable's units, so that variable moves warily.
        floor = largest * float(np.finfo(self.backend.dtype).tiny) ** 0.4
        return self.backend.contiguous(xp.where(norms > 0, xp.maximum(norms, floor), largest))

    def _column_norms(self, point: Point) -> Vector | None:
        if "column_norms" not in point.cache:
            point.cache["column_norms"] = self.curvature(point).column_norms()
        return point.cache["column_norms"]

    def has_lost_a_variable(self, old: Point, new: Point) -> bool:
        before, after = self._column_norms(old), self._column_norms(new)
        if before is None or after is None or self.box is not None or new.value == 0:
            return False
        # Columns may fairly shrink as much as the residual has.
        fall = self.residual_norm(new) / self.residual_norm(old)
        return bool((after < self.backend.eps**0.5 * fall * before).any())

    def residual_norm(self, point: Point) -> float:
        return point.cache["residual_norm"]

    def is_root(self, point: Point, tolerance: float, least_sizes: Vector) -> bool:
        """Whether each residual is within what a relative change of ``tolerance`` in x can make.

        Each equation is held to its own row of J, which a few random products size up.
        """
        backend, jacobian = self.backend, self.curvature(point)
        sizes = backend.contiguous(backend.xp.maximum(abs(point.x), least_sizes))
        reach = backend.xp.zeros_like(point.cache["residual"])
        with np.errstate(all="ignore"):
            for seed in range(_ROOT_PROBES):
                change = backend.noise(backend.empty(), seed)
                reach += abs(jacobian.forward(backend.multiply(change, change, sizes, tolerance)))
        explained = abs(point.cache["residual"]) <= reach
        return all(backend.gather(float(explained.all())))

    def report(self, point: Point, export: Export) -> dict[str, Callable[[], Any]]:
        unit, shape, backend = self.value_unit, self._residual_shape, self.backend
        value, gradient = point.value, point.gradient
        residual, jacobian = point.cache.get("residual"), point.cache.get("jacobian")

        def times(factor: float, vector: Vector) -> Vector:
            if vector is None or factor == 1:
                return vector
            return backend.combine(backend.xp.empty_like(vector), (factor, vector))

        fields: dict[str, Callable[[], Any]] = {
            "fun": lambda: export(times(unit, residual), shape),
            "cost": lambda: value * unit * unit,
            "grad": lambda: export(times(unit, times(unit, gradient))),
            "jac": lambda: None if jacobian is None else jacobian.given,
        }
        if isinstance(jacobian, DenseJacobian):
            fields["jac"] = lambda: export(backend.from_host(jacobian.given), jacobian.given.shape)
        if not self.seeks_root:
            fields |= _error_estimates(backend, jacobian, 2 * value, export)
        return fields


def _error_estimates(
    backend: Backend, jacobian: Jacobian | None, squares: float, export: Export
) -> dict[str, Callable[[], Any]]:
    if not isinstance(jacobian, DenseJacobian):
        return {"covariance": lambda: None, "stderr": lambda: None}
    covariance = cache(lambda: jacobian.covariance(squares))
    return {
        "covariance": lambda: export(backend.from_host(covariance()), covariance().shape),
        "stderr": lambda: export(backend.from_host(np.sqrt(covariance().diagonal()))),
    }
