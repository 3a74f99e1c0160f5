"""Recognises a run that has no minimiser to find, and names the variables that are running off."""

import copy
import math
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise

import numpy as np

from .._backends.base import Vector
from .._models.model import Model
from .._models.point import Point
from .._preconditioners.diagonal import Diagonal
from .._steps.steihaug import Steihaug
from .._steps.step import Step
from .._steps.subproblems import Subproblems
from . import endings, plateau
from .endings import Ending
from .journey import Journey

# x is drifting if a step gains less than the first part of the whole fall, and yet is more than
# the second part of the whole distance.
_LEVEL, _LONG = 1e-2, 1e-2
# A gain of this part of the whole fall is no noise.
_CLEAR = 1e-5
# A power law shows over this many fourfold lengthenings of the path.
_STRETCHES = 3
_MOST_NAMED = 4


@dataclass
class Drift:
    """Where a step of drift began, and what it gained."""

    start: Vector | None = None
    gain: float = 0.0


@dataclass
class RunawayState:
    # The last drift, and the last whose gain was too large to be mere noise.
    latest: Drift = field(default_factory=Drift)
    clearest: Drift = field(default_factory=Drift)
    # The gain at which the drift was last looked into while the run was under way.
    seen_at: float = math.inf
    # Rows of the distance and f, taken whenever the distance has grown fourfold.
    marks: np.ndarray | None = None
    # x at the last two marks, while the marks follow a power law.
    anchors: tuple[Vector, ...] = ()


class Runaway:
    def __init__(self, model: Model, subproblems: Subproblems, journey: Journey) -> None:
        self.state = RunawayState()
        self._model, self._subproblems, self._journey = model, subproblems, journey

    def note_step(self, point: Point, trial: Point, step: Step) -> None:
        state, distance, gain = self.state, self._journey.distance, point.value - trial.value
        noise = self._model.noise(point)
        is_level = noise < gain < max(_LEVEL * self._journey.fall(trial), 100 * noise)
        if is_level and step.length > _LONG * distance:
            state.latest = Drift(point.x, gain)
            if gain > _CLEAR * self._journey.fall(trial):
                state.clearest = state.latest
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

    def under_way(self, point: Point) -> Ending | None:
        """Looks into a drift whose gains have all but vanished, or are fading as a power."""
        state, vanished = self.state, self._model.backend.eps**0.5 * self._journey.fall(point)
        gain = state.latest.gain
        if not (0 < gain < 1e-2 * state.seen_at and (gain < vanished or state.anchors)):
            return None
        state.seen_at = gain
        # A minimiser may yet lie far below what f can show from here.
        return self._along_a_ray(point, state.latest, patience=1e4)

    def at_the_end(self, point: Point, is_open: bool) -> Ending | None:
        """For the last point of a run, which ``is_open`` if no Newton step has pinned it down."""
        state = self.state
        ending = None
        if state.anchors and (is_open or self._model.is_degenerate(point)):
            ending = self._along_a_curve(point)
        for drift in {drift.gain: drift for drift in (state.latest, state.clearest)}.values():
            ending = ending or self._along_a_ray(point, drift, patience=4.0)
        return ending

    def _along_a_ray(self, point: Point, drift: Drift, patience: float) -> Ending | None:
        """f fades for ever along the line from the drift's start through x."""
        model, backend = self._model, self._model.backend
        if drift.start is None:
            return None
        direction = backend.combine(backend.empty(), (1.0, point.x), (-1.0, drift.start))
        noise = max(model.noise(point), 1e-6 * drift.gain)
        section = self._section(point, direction)
        ahead = plateau.level_ahead(section, noise, patience)
        if ahead is None and patience <= 4 and section(1.0) - point.value < 0.5 * drift.gain:
            # About a minimiser f would be even. The other variables' last corrections may hide it.
            section = self._section(point, direction := self._flat_part(point, direction))
            ahead = plateau.level_ahead(section, noise, patience)
        least = max(model.noise(point), 1e-12 * drift.gain)
        if ahead is None or not plateau.fades(section, ahead, least):
            return None
        return endings.unbounded(self._names(direction))

    def _section(self, point: Point, direction: Vector) -> plateau.Section:
        """f along ``direction``, which loses in place the variables that a bound would stop."""
        model, xp = self._model, self._model.backend.xp
        if model.box is not None:
            ahead = xp.where(direction > 0, model.box.upper, model.box.lower)
            xp.multiply(direction, xp.isinf(ahead), out=direction)
        return cache(lambda t: (model.advance(point, direction, t) or point).value)

    def _flat_part(self, point: Point, drift: Vector) -> Vector:
        """The drift, less what a Newton step from its far end would take back."""
        model, subproblems, metric = self._model, self._subproblems, point.metric
        beyond = model.advance(point, drift, 1.0)
        if beyond is None or not (model.differentiate(beyond) and beyond.grad_norm):
            return drift
        pulled = copy.copy(point)
        pulled.free_gradient = beyond.free_gradient
        pulled.gradient_length = metric.dual_length(beyond.free_gradient)
        curvature, radius = model.measured_curvature(point), metric.unit * metric.length(drift)
        curvature.probed = curvature.first_product = None
        effort = subproblems.effort._replace(tolerance=1e-5)
        problem = subproblems.quadratic(pulled, curvature, Diagonal(metric), radius, effort)
        step = subproblems.solve(pulled, problem, Steihaug).step(radius)
        return model.backend.combine(drift, (1.0, drift), (step.factor, step.vector))

    def _along_a_curve(self, point: Point) -> Ending | None:
        """f has been fading as a power of the distance."""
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
