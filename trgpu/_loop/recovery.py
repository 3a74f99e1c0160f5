"""Keeps the previous iterate, for a point where B is unusable, and the best, in case all fails."""

import math
from dataclasses import dataclass

from .._backends.base import Vector
from .._problems.point import Point
from .._problems.problem import Problem
from .._problems.stored import stored

_MOST_STEPS_BACK = 30


@dataclass
class RecoveryState:
    """Points are kept as x alone, and evaluated again if they are needed."""

    # The previous iterate, until the present one has yielded a step, and the step from it.
    previous: Vector | None = stored("previous")
    last_length: float = stored("last_length", 0.0)
    steps_back: int = stored("steps_back", 0)
    # The point of least f, while that is not the present one.
    best: Vector | None = stored("best")
    best_value: float = stored("best_value", math.inf)


class Recovery:
    def __init__(self, problem: Problem) -> None:
        self.state = RecoveryState()
        self._problem = problem

    def note_step(self, point: Point, trial: Point, length: float) -> None:
        self.state.previous, self.state.last_length = point.x, length
        if self.state.best is not None or trial.value > point.value:
            self._note_move(point, trial)

    def restart(self) -> None:
        """f has changed, so the points that were kept say nothing."""
        self.state.previous = self.state.best = None

    def step_back(self, present: Point) -> Point | None:
        state = self.state
        x, state.previous = state.previous, None
        point = self._revisit(x) if state.steps_back < _MOST_STEPS_BACK else None
        if point is not None:
            state.steps_back += 1
            self._note_move(present, point)
        return point

    def best_point(self) -> Point | None:
        x, self.state.best = self.state.best, None
        return self._revisit(x)

    def _note_move(self, old: Point, new: Point) -> None:
        """f rises only in a step back, or within its noise."""
        state = self.state
        if state.best is None:
            state.best, state.best_value = old.x, old.value
        if new.value <= state.best_value:
            state.best = None

    def _revisit(self, x: Vector | None) -> Point | None:
        problem, backend = self._problem, self._problem.backend
        # A resumed run may have been given tighter bounds.
        if x is None or (problem.box is not None and problem.box.excludes(backend, x)):
            return None
        point = problem.evaluate(x)
        return point if problem.differentiate(point) else None
