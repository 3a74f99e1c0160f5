"""The record of a run: where it is, how it got there, and who is told."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from .._backends.base import Vector
from .._models.model import Export, Model
from .._models.state import Point
from .endings import INTERRUPTED, Ending
from .result import Result, State, Status
from .run_state import HISTORY_DTYPE, RunState, Snapshot

# Called after each iteration. It returns True to stop the run.
Observer = Callable[[State], bool]


class Checkpoint(Protocol):
    def load(self) -> Snapshot | None:
        """The stored run, if there is one to go on from."""

    def check_value(self, stored: float, found: float) -> None:
        """Raise if f at the stored point shows that the file is another problem's."""

    def offer(self, snapshot: Snapshot) -> None:
        """Save if a write is due."""

    def save(self, snapshot: Snapshot, error: BaseException | None = None) -> None:
        """Save at the end of the run, or as ``error`` passes through."""


class Run:
    def __init__(
        self,
        model: Model,
        x0: Vector,
        method_name: str,
        export: Export,
        observers: Sequence[Observer],
        checkpoint: Checkpoint | None,
    ) -> None:
        self.state = RunState()
        self.point = Point(x0, None, ())
        self._model, self._method_name, self._export = model, method_name, export
        self._observers, self._checkpoint = observers, checkpoint
        self._history: list[tuple[float, ...]] = []
        self._earlier_counts: tuple[int, ...] = (0, 0, 0)
        self._snapshot: Snapshot | None = None

    def begin(self) -> bool:
        """Evaluate x0, or the checkpoint's point. True if the run is a new one."""
        model = self._model
        stored = self._checkpoint.load() if self._checkpoint else None
        if stored is not None:
            model.memory.restore(stored.memory)
            self.point = Point(stored.x, None, ())
        self.point = model.evaluate(self.point.x)
        if stored is not None and self._checkpoint:
            self._checkpoint.check_value(stored.value, self.point.value)
        if math.isfinite(self.point.value):
            model.differentiate(self.point)
        if stored is None:
            return True
        self.state, self._history = replace(stored.state), stored.history[: stored.state.nit + 1]
        self._earlier_counts = stored.counts
        self._snapshot = stored
        return False

    def arrive(self, point: Point, step_length: float = 0.0, ratio: float = 0.0) -> None:
        """Make ``point`` the current one. Checkpoints are taken only here, between subproblems."""
        state = self.state
        self.point = point
        state.largest_grad_norm = max(state.largest_grad_norm, point.grad_norm)
        state.largest_x_norm = max(state.largest_x_norm, point.x_norm)
        self.record(step_length, ratio, accepted=True)
        if self._checkpoint and math.isfinite(point.grad_norm):
            memory = self._model.memory.copy()
            self._snapshot = Snapshot(
                point.x, point.value, replace(state), memory, self._counts(), self._history
            )
            self._checkpoint.offer(self._snapshot)

    def record(self, step_length: float, ratio: float, accepted: bool) -> None:
        state = self.state
        value, grad_norm = self._in_users_units(self.point.value, self.point.grad_norm)
        row = (state.nit, value, grad_norm, state.radius, step_length, ratio, accepted)
        self._history.append((*row, *self._counts()))

    def stop_requested(self) -> bool:
        """Show the last iteration to the observers."""
        if not self._observers:
            return False
        fields = dict(zip(HISTORY_DTYPE.names or (), self._history[-1], strict=True))
        deferred = self._fields()
        # ``fun`` is the result's, which for a fit is the residual.
        fields["objective"] = fields.pop("fun")
        # Every observer sees every iteration, whichever of them asks to stop.
        requests = [observer(State(fields, deferred)) for observer in self._observers]
        return any(requests)

    def finish(self, ending: Ending) -> Result:
        if self._checkpoint and self._snapshot:
            self._checkpoint.save(self._snapshot)
        return self._result(ending)

    def rescue(self, error: BaseException) -> None:
        """Keep what the run has won as ``error`` passes through, without ever masking it."""
        with contextlib.suppress(Exception):
            error.partial_result = self._result(INTERRUPTED)  # type: ignore[attr-defined]
        if self._checkpoint and self._snapshot:
            self._checkpoint.save(self._snapshot, error)

    def _counts(self) -> tuple[int, ...]:
        return tuple(map(sum, zip(self._earlier_counts, self._model.counts(), strict=True)))

    def _in_users_units(self, *values: float) -> list[float]:
        unit = self._model.value_unit
        return [value * unit * unit for value in values]

    def _fields(self) -> dict[str, Callable[[], Any]]:
        x, export = self.point.x, self._export
        return {"x": lambda: export(x), **self._model.report(self.point, export)}

    def _result(self, ending: Ending) -> Result:
        backend = self._model.backend
        history = np.array(self._history, dtype=HISTORY_DTYPE)
        # The first radius is chosen after the first row is written.
        history["radius"][:1] = self.state.first_radius
        nfev, njev, nhev = self._counts()
        return Result(
            **{name: compute() for name, compute in self._fields().items()},
            success=ending.status is Status.CONVERGED,
            status=ending.status,
            message=ending.message,
            grad_norm=self._in_users_units(self.point.grad_norm)[0],
            nit=self.state.nit,
            nfev=nfev,
            njev=njev,
            nhev=nhev,
            method=self._method_name,
            device=backend.device,
            kernels=backend.kernels,
            history=history,
        )
