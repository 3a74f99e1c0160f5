"""How far a run has come. Unlike the size of x, that does not depend on where zero is."""

import math
from dataclasses import dataclass

from .._models.point import Point
from .._steps.step import Step


@dataclass
class Journey:
    first_value: float = math.nan
    # The sum of the steps' lengths.
    distance: float = 0.0
    # The largest ‖x‖, and the larger of the first two.
    largest_x_norm: float = 0.0
    early_x_norm: float = 0.0
    first_fall: float = 0.0

    def begin(self, point: Point) -> None:
        self.first_value = point.value
        self.largest_x_norm = self.early_x_norm = point.x_norm

    def note_step(self, trial: Point, step: Step) -> None:
        self.largest_x_norm = max(self.largest_x_norm, trial.x_norm)
        if not self.distance:
            self.early_x_norm, self.first_fall = self.largest_x_norm, self.fall(trial)
        self.distance += step.length

    def fall(self, point: Point) -> float:
        return self.first_value - point.value
