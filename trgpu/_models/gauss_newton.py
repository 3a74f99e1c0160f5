"""The model of ``least_squares`` and ``root``: f = ½‖r‖², g = Jᵀr and B = JᵀJ."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np

from .._backends.base import Vector, power_of_two
from .callables import Guard, UserFunction, as_real_array
from .jacobians import DenseJacobian, Jacobian, Linearisation, jacobian_from
from .model import Domain, Export, Model, calls_of
from .point import Point

_ROOT_PROBES = 3


@dataclass(eq=False)
class FitPoint(Point):
    residual: Vector = field(init=False)
    residual_norm: float = math.nan
    jacobian: Jacobian | None = None


@dataclass
class FitState:
    # A first residual that is very large or small sets this, by which r and J are divided so that
    # their products stay inside the dtype's range.
    unit: float = 0.0
    # Moré's scaling: the largest norm that each column of J has had.
    column_norms: Vector | None = None


class GaussNewton(Model[FitPoint]):
    """``jac`` is None for differences."""

    point_type = FitPoint
    value_source = "residual"
    is_fit = True

    def __init__(
        self, domain: Domain, residual: UserFunction, jac: UserFunction | None, front_end: str
    ) -> None:
        super().__init__(domain, is_differenced=jac is None)
        self.front_end = front_end
        self.gradient_source = self.curvature_source = "jac" if jac else "residual"
        self._state = FitState()
        self._residual, self._jac = residual, jac
        self._residual_shape: tuple[int, ...] | None = None
        # The residuals that the first call masked.
        self._masked: np.ndarray | None = None
        self._products = 0
        backend = self.backend
        self._guards = (Guard("jac's matvec", backend, 1), Guard("jac's rmatvec", backend, 1))

    @property
    def own_state(self) -> FitState:
        return self._state

    @property
    def value_unit(self) -> float:
        return self._state.unit or 1.0

    def counts(self) -> tuple[int, int, int]:
        return self._residual.calls, calls_of(self._jac), self._products

    def _count_product(self) -> None:
        self._products += 1

    def _call_residual(self, shaped: Any) -> Vector:
        output = self._residual(shaped)
        mask = np.ma.getmaskarray(output).reshape(-1) if np.ma.is_masked(output) else None
        array = as_real_array(output, "residual", self.backend)
        if self._residual_shape is None:
            if not sum(self.backend.gather(array.size - (0 if mask is None else int(mask.sum())))):
                raise ValueError("residual must return at least one value that is not masked")
            self._residual_shape, self._masked = array.shape, None if mask is None else mask.copy()
        if array.shape != self._residual_shape:
            raise ValueError(
                f"residual must always return shape {self._residual_shape}, as it did at first, "
                f"but returned shape {array.shape}"
            )
        if mask is not None or self._masked is not None:
            now, before = (np.False_ if m is None else m for m in (mask, self._masked))
            if (now & ~before).any():
                # NumPy masks what it cannot compute, and to leave that out would reward the step.
                array = array * math.nan
            elif (before & ~now).any():
                raise ValueError(
                    "residual must mask the same elements at every x, but has unmasked some that "
                    "it masked at x0. Start where all of the model is defined."
                )
        return self.backend.contiguous(array)

    def _value(self, point: FitPoint) -> float:
        backend, state = self.backend, self._state
        given = self._call_residual(point.shaped)
        norm = backend.norm(given)
        if not state.unit:
            state.unit = 1.0 if backend.eps**0.5 < norm < backend.eps**-0.5 else power_of_two(norm)
        point.residual = backend.combine(backend.xp.empty_like(given), (1 / state.unit, given))
        point.residual_norm = norm / state.unit
        return 0.5 * point.residual_norm * point.residual_norm

    def _gradient(self, point: FitPoint, is_nearby: bool) -> Vector:
        assert self._residual_shape is not None
        if is_nearby:
            self._value(point)
        errors = None
        if self._jac is None:
            given, errors = self._differenced_jacobian(point, is_nearby)
        else:
            given = self._jac(point.shaped)
        setting = Linearisation(
            self.backend,
            self.gradient_source,
            point.residual,
            1 / self.value_unit,
            self._masked,
            self._count_product,
        )
        shapes = (self._residual_shape, self.shape)
        point.jacobian = jacobian_from(given, setting, shapes, self._guards, errors)
        return point.jacobian.backward(point.residual)

    def _differenced_jacobian(
        self, point: FitPoint, is_nearby: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        backend, unit = self.backend, self.value_unit

        def on_host(x: np.ndarray) -> np.ndarray:
            residual = self._call_residual(backend.from_host(x).reshape(self.shape))
            return backend.to_host(residual).astype(np.float64)

        value = backend.to_host(point.residual).astype(np.float64) * unit
        if is_nearby:
            return self._differences.again(on_host, backend.to_host(point.x), value), None
        # Errors in r and in J are taken to be independent of the residuals that they multiply.
        typical = point.residual_norm / math.sqrt(value.size)
        noise = min(self.state.noise / (typical or math.inf), math.sqrt(self.state.noise))
        rows, errors = self._differences.jacobian(on_host, point.x, value, noise * unit)
        point.gradient_error = backend.from_host(errors / unit * typical)
        return rows, errors / unit

    def curvature(self, point: FitPoint) -> Jacobian:
        assert point.jacobian is not None
        return self.tally.of(point.jacobian)

    def _natural_scale(self, point: FitPoint) -> Vector | None:
        norms, xp = self.curvature(point).column_norms, self.backend.xp
        if norms is None:
            return None
        before = norms if self._state.column_norms is None else self._state.column_norms
        most = self._state.column_norms = xp.maximum(norms, before)
        largest = float(most.max()) or 1.0
        # A column of zeros says nothing of its variable's units, so that variable moves warily.
        floor = largest * float(np.finfo(self.backend.dtype).tiny) ** 0.4
        return self.backend.contiguous(xp.where(most > 0, xp.maximum(most, floor), largest))

    def noise(self, point: FitPoint) -> float:
        # A step can also seem to gain by fitting the noise in n of the residuals.
        each = self.state.noise / (point.residual_norm or math.inf)
        return super().noise(point) + min(self.backend.global_size * each * each, point.value)

    def has_lost_a_variable(self, old: FitPoint, new: FitPoint) -> bool:
        before, after = self.curvature(old).column_norms, self.curvature(new).column_norms
        if before is None or after is None or self.box is not None or new.value == 0:
            return False
        # Columns may fairly shrink as much as the residual has.
        fall = new.residual_norm / old.residual_norm
        return bool((after < before * (self.backend.eps**0.5 * fall)).any())

    def is_degenerate(self, point: FitPoint) -> bool:
        jacobian = point.jacobian
        return isinstance(jacobian, DenseJacobian) and any(jacobian.undetermined(self._free()))

    def _free(self) -> np.ndarray:
        """Which variables are not fixed by equal bounds."""
        if self.box is None:
            return np.ones(self.backend.size, bool)
        return self.backend.to_host(self.box.lower < self.box.upper)

    def is_root(self, point: FitPoint, moves: Vector, relative: float) -> bool:
        """Whether moving each xᵢ by ``moves``, or else noise, accounts for every residual.

        Each equation is held to its own row of J, which a few random products size up. The moves
        are ``relative`` times the variables' sizes.
        """
        backend, jacobian = self.backend, self.curvature(point)

        sensitivity = backend.xp.zeros_like(point.residual)
        with np.errstate(all="ignore"):
            for seed in range(_ROOT_PROBES):
                change = backend.noise(backend.empty(), seed)
                sensitivity += abs(jacobian.forward(backend.multiply(change, change, moves)))

        def explains(reach: Any, noise: float) -> bool:
            # Noise in the others can hide an equation that a short move would meet.
            hidden = (sensitivity * (backend.eps**0.25 / relative)).clip(0, 16 * noise)
            return all(backend.gather(float((abs(point.residual) <= reach + hidden).all())))

        round_off = backend.eps / relative * backend.norm(sensitivity)
        if explains(sensitivity, round_off):
            return True
        line = self.line(point, change, 1.0, relative / backend.eps**0.5)
        noise = line.noise(lambda x: self.evaluate(x).residual, point.residual)
        reach = sensitivity + 8 * noise
        # At a multiple root J vanishes, and only the residual itself shows what a move makes.
        for moved in (self.advance(point, change, sense) for sense in (1.0, -1.0)):
            if moved is not None and math.isfinite(moved.value):
                reach += abs(moved.residual - point.residual)
        return explains(reach, max(round_off, backend.norm(noise)))

    def report(self, point: FitPoint, export: Export) -> dict[str, Callable[[], Any]]:
        unit, shape, backend = self.value_unit, self._residual_shape, self.backend
        value, jacobian = point.value, point.jacobian
        residual = None if math.isnan(point.residual_norm) else point.residual
        gradient = point.gradient if point.has_gradient else None

        def in_units(vector: Vector | None) -> Vector | None:
            if vector is None or unit == 1:
                return vector
            return backend.combine(backend.xp.empty_like(vector), (unit, vector))

        def as_array(matrix: np.ndarray) -> Any:
            return export(backend.from_host(matrix), matrix.shape)

        fields: dict[str, Callable[[], Any]] = {
            "fun": lambda: export(in_units(residual), shape),
            "cost": lambda: value * unit * unit,
            "grad": lambda: export(in_units(in_units(gradient))),
            "jac": lambda: None if jacobian is None else jacobian.given,
        }
        errors: dict[str, Callable[[], Any]] = {"covariance": lambda: None, "stderr": lambda: None}
        if isinstance(jacobian, DenseJacobian):
            covariance = cache(partial(jacobian.covariance, 2 * value, self._free()))
            fields["jac"] = lambda: as_array(jacobian.given)
            errors["covariance"] = lambda: as_array(covariance())
            errors["stderr"] = lambda: export(backend.from_host(np.sqrt(covariance().diagonal())))
        return fields if self.front_end == "root" else fields | errors
