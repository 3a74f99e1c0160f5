"""``gtol`` and ``rtol``: a test of the gradient's norm, or a root's residual, and nothing else."""

import math
from dataclasses import dataclass

from .._models.gauss_newton import FitPoint
from .._models.model import Model
from .._models.point import Point
from .limits import Limits


@dataclass
class TolerancesState:
    # What ``rtol`` is relative to.
    first_error: float = math.nan


class Tolerances:
    def __init__(self, model: Model, limits: Limits) -> None:
        self.state = TolerancesState()
        self._model, self._limits = model, limits
        self.are_given = limits.gtol is not None or limits.rtol is not None

    def begin(self, point: Point) -> None:
        self.state.first_error = self._error(point)

    def are_met(self, point: Point) -> bool:
        return self._error(point) <= self._target()

    def fall_needed(self, point: Point) -> float:
        """The factor by which the error has still to fall; 0 if no tolerance is given."""
        return self._target() / (self._error(point) or math.inf)

    def error(self, point: Point) -> float:
        """What ``gtol`` bounds, in the user's units, or that norm's own error if it is larger."""
        return max(self._error(point), self._error_of_error(point)) * self._unit()

    def are_below_noise(self, point: Point) -> bool:
        """Whether they are finer than a differenced gradient can show."""
        return self.are_given and self._error_of_error(point) > self._target()

    def _error(self, point: Point) -> float:
        if isinstance(point, FitPoint) and self._model.front_end == "root":
            return point.residual_norm
        return point.grad_norm

    def _error_of_error(self, point: Point) -> float:
        if point.gradient_error is None or self._model.is_fit:
            return 0.0
        return 0.25 * self._model.backend.norm(point.gradient_error)

    def _unit(self) -> float:
        unit = self._model.value_unit
        return unit if self._model.front_end == "root" else unit * unit

    def _target(self) -> float:
        unit = self._model.value_unit
        absolute = (self._limits.gtol or 0.0) / unit
        absolute = absolute if self._model.front_end == "root" else absolute / unit
        return max(absolute, (self._limits.rtol or 0.0) * self.state.first_error)
