"""Recognises a run that has no minimiser to find, and names the variables that are running off."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .._backends.base import Vector
from .._models.model import Model
from .._models.point import Point
from .._steps.outcome import Outcome
from .._steps.step import Step
from . import endings
from .endings import Ending
from .journey import Journey

# f has levelled off once a step gains less than this part of the whole fall, and x has not if
# that step is still this part of the whole distance.
_LEVEL, _LONG = 1e-3, 1e-2
# A power law shows over this many fourfold lengthenings of the path.
_STRETCHES = 3
_MOST_NAMED = 4


@dataclass
class RunawayState:
    # Where the last step began, if it was long and gained little.
    before: Vector | None = None
    # Rows of the distance and f, taken whenever the distance has grown fourfold.
    marks: np.ndarray | None = None
    # x at the last mark but one, and at the last, while the marks follow a power law.
    anchors: tuple[Vector, ...] = ()


class Runaway:
    def __init__(self, model: Model, journey: Journey) -> None:
        self.state = RunawayState()
        self._model, self._journey = model, journey

    def note_step(self, point: Point, trial: Point, step: Step, outcome: Outcome) -> None:
        state, distance = self.state, self._journey.distance
        gain = point.value - trial.value
        is_level = self._model.noise(point) < gain < _LEVEL * self._journey.fall(trial)
        beat_its_model = outcome.ratio > 1
        is_suspect = is_level and beat_its_model and step.length > _LONG * distance
        state.before = point.x if is_suspect else None
        marks = np.empty((0, 2)) if state.marks is None else state.marks
        if not len(marks) or distance >= 4 * marks[-1, 0]:
            state.marks = np.vstack([marks[-_STRETCHES:], [distance, trial.value]])
            state.anchors = (*state.anchors[-1:], trial.x) if self._follows_power_law() else ()

    def _follows_power_law(self) -> bool:
        """Whether each stretch of the path has gained a steady fraction of what the last did."""
        assert self.state.marks is not None
        gains = (-np.diff(self.state.marks[:, 1])).tolist()
        fading = (0 < before / 256 < after < 0.7 * before for before, after in pairwise(gains))
        return len(gains) == _STRETCHES and all(fading)

    def to_infinity(self, point: Point, is_stuck: bool) -> Ending | None:
        """f or x has outgrown its start beyond all reason."""
        eps, journey = self._model.backend.eps, self._journey
        start = max(journey.early_x_norm, 1.0)
        is_far = point.x_norm * eps**2 > start
        is_deep = -point.value * eps**4 > max(abs(journey.first_value), journey.first_fall, 1.0)
        # Round-off can halt a run long before either of those.
        is_halted = is_stuck and point.x_norm * eps**0.75 > start
        if is_far or is_deep or (is_halted and point.value < min(0.0, journey.first_value)):
            return endings.unbounded(self._names(point.x))
        return None

    def along_a_ray(self, point: Point) -> Ending | None:
        """f falls along the last step's line for ever, or until it can show no more change."""
        model, backend, before = self._model, self._model.backend, self.state.before
        self.state.before = None
        if before is None:
            return None
        direction = backend.combine(backend.empty(), (1.0, point.x), (-1.0, before))
        if model.box is not None:
            ahead = backend.xp.where(direction > 0, model.box.upper, model.box.lower)
            direction = backend.contiguous(backend.xp.where(abs(ahead) < math.inf, 0, direction))
        value, noise, t = point.value, model.noise(point), 1.0
        while t * backend.eps**2 < 1:
            further = model.advance(point, direction, t)
            # The first must be lower, or a valley of minimisers would pass.
            if further is None or not further.value < (value if t == 1 else value + noise):
                return None
            if t > 1 and further.value > value - noise:
                break
            value, t = further.value, 4 * t
        return endings.unbounded(self._names(direction))

    def along_a_curve(self, point: Point) -> Ending | None:
        """For a run that cannot pin x down: f has been fading as a power of the distance."""
        if not self.state.anchors:
            return None
        backend, anchor = self._model.backend, self.state.anchors[0]
        growth = backend.xp.maximum(abs(point.x) - 2 * abs(anchor), 0) * backend.xp.sign(point.x)
        names = self._names(backend.contiguous(growth))
        return endings.unbounded(names) if names else None

    def _names(self, direction: Vector) -> list[str]:
        """The variables that move most, each with its limit. Under MPI, by their global index."""
        backend = self._model.backend
        moves = backend.to_host(direction)
        largest = max(backend.gather(float(abs(moves).max(initial=0.0))))
        chosen = np.flatnonzero((abs(moves) >= 0.1 * largest) & (moves != 0))
        signed = ((chosen + backend.offset + 1) * np.sign(moves[chosen])).tolist()
        padded = [*signed, *[0.0] * _MOST_NAMED][:_MOST_NAMED]
        shared = sorted((code for mine in padded for code in backend.gather(mine) if code), key=abs)
        shape = (backend.global_size,) if backend.distributed else self._model.shape
        names = []
        for code in shared[:_MOST_NAMED]:
            index = ", ".join(map(str, np.unravel_index(int(abs(code)) - 1, shape or (1,))))
            names.append(f"x[{index}] to {'+' if code > 0 else '-'}inf")
        others = int(sum(backend.gather(float(chosen.size)))) - len(names)
        return [*names, f"{others} more"] if others else names
