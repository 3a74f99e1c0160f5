"""Second chances: a step back from an unusable B, a fresh start after a stall, the best point."""

import math

from .._backends.base import Vector
from .._models.model import Model
from .._models.state import Point
from . import forcing
from .options import TrustRegion
from .result import Status
from .run_state import RunState
from .stopping import StoppingTest
from .subproblems import Subproblems

_MOST_STEPS_BACK = 30


class Recovery:
    """Points are kept as x alone, and evaluated again if they are needed."""

    def __init__(
        self, model: Model, subproblems: Subproblems, test: StoppingTest, region: TrustRegion
    ) -> None:
        self._model, self._subproblems, self._test, self._region = model, subproblems, test, region

    def note_step(self, start: Point) -> None:
        """Keep the way back until the new point has yielded a step."""
        self._model.memory.vectors["way_back"] = start.x

    def forget_way_back(self) -> None:
        self._model.memory.vectors.pop("way_back", None)

    def step_back(self, state: RunState) -> Point | None:
        """The last point, with a radius for a shorter step from it."""
        self._model.forget()
        x = self._model.memory.vectors.pop("way_back", None)
        point = self._revisit(x) if state.steps_back < _MOST_STEPS_BACK else None
        if point is not None:
            state.steps_back += 1
            state.radius, state.inverse_curvature = self._region.shrink * state.last_step, 0.0
        return point

    def note_move(self, old: Point, new: Point, state: RunState) -> None:
        """f rises only in a step back or within round-off. While it is up, keep the best x."""
        vectors = self._model.memory.vectors
        if "best" not in vectors:
            vectors["best"], state.best_value = old.x, old.value
        if new.value <= state.best_value:
            del vectors["best"]

    def best_point(self) -> Point | None:
        """The point of least f, if it is not the current one."""
        return self._revisit(self._model.memory.vectors.get("best"))

    def _revisit(self, x: Vector | None) -> Point | None:
        if x is None:
            return None
        point = self._model.evaluate(x)
        if math.isfinite(point.value):
            self._model.differentiate(point)
        return point if math.isfinite(point.grad_norm) else None

    def start_afresh(self, point: Point, state: RunState, status: Status) -> bool:
        """Prepare one more try, unless the last has gained nothing or none could help.

        A loose solve, a collapsed radius, a stale B or ill-matched units may have hidden the way.
        """
        nearly = status is Status.PRECISION_LIMIT and self._test.fall_needed(point, state) > 1e-3
        gain = state.retried_at - point.value
        if not (status is Status.STALLED or nearly):
            return False
        if not gain > 1e-3 * max(state.first_value - point.value, 0.0):
            return False
        self._model.forget()
        if status is Status.STALLED:
            self._subproblems.scale_by_size(point)
        state.retried_at, state.futile, state.inverse_curvature = point.value, 0.0, 0.0
        state.forcing = state.loosest_forcing = forcing.AFTER_A_STALL
        radius = self._subproblems.size(point) or state.first_radius
        state.radius = min(radius, self._region.max_radius)
        return True
