"""The record of a run: where it is, how it got there, and who is told."""

import contextlib
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._backends.base import Vector
from .._models.model import Export, Model
from .._models.state import Point
from .checkpoint import Checkpoint
from .endings import INTERRUPTED, Ending
from .result import Result, State, Status
from .run_state import HISTORY_DTYPE, RunState, Snapshot
from .subproblems import Clock

# Called after each iteration. It returns True to stop the run.
Observer = Callable[[State], bool]


class Run:
    def __init__(
        self,
        model: Model,
        x0: Vector,
        method_name: str,
        export: Export,
        observers: Sequence[Observer],
        clock: Clock,
        checkpoint: Checkpoint | None,
    ) -> None:
        self.state = RunState()
        self.point = Point(x0, None, ())
        self._model, self._method_name, self._export = model, method_name, export
        self._observers, self._clock, self._checkpoint = observers, clock, checkpoint
        self._history: list[tuple[float, ...]] = []
        self._earlier_counts: tuple[int, ...] = (0, 0, 0)
        # With the fingerprint of its x, in one attribute so that Ctrl-C cannot part them.
        self._latest: tuple[Snapshot, tuple[float, ...]] | None = None
        self._resumed_without_progress = False

    def begin(self) -> bool:
        """Evaluate x0, or the checkpoint's point. True if the run is a new one."""
        model, checkpoint = self._model, self._checkpoint
        stored = checkpoint.load() if checkpoint else None
        if stored is not None:
            model.memory.restore(stored.memory)
            self.point = Point(stored.x, None, ())
            self.state, self._history = stored.state, stored.history
            self._earlier_counts = stored.counts
            self._resumed_without_progress = True
        self.point = model.evaluate(self.point.x)
        if checkpoint and stored is not None:
            checkpoint.confirm(stored, self.point.value)
        if math.isfinite(self.point.value):
            model.differentiate(self.point)
        return stored is None

    def arrive(self, point: Point, step_length: float = 0.0, ratio: float = 0.0) -> None:
        """Make ``point`` the current one. Checkpoints are taken only here, between subproblems."""
        state = self.state
        self.point = point
        state.largest_grad_norm = max(state.largest_grad_norm, point.grad_norm)
        state.largest_x_norm = max(state.largest_x_norm, point.x_norm)
        self.record(step_length, ratio, accepted=True)
        # An unbroken run would not take a step that max_time has cut short, so that step is saved
        # only if resuming would otherwise never get any further.
        is_repeatable = not self._clock.ran_out or self._resumed_without_progress
        self._resumed_without_progress = False
        if self._checkpoint and is_repeatable and math.isfinite(point.grad_norm):
            memory = self._model.memory.copy()
            snapshot = Snapshot(
                point.x, point.value, replace(state), memory, self._counts(), self._history
            )
            self._latest = (snapshot, point.fingerprint)
            self._checkpoint.offer(snapshot)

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
        try:
            self._save_latest()
            return self._result(ending)
        except BaseException as error:
            self.rescue(error)
            raise

    def rescue(self, error: BaseException) -> None:
        """Keep what the run has won as ``error`` passes through, without ever masking it."""
        # First, since the other ranks are waiting, and are sent the error as it is now.
        self._model.backend.announce(error)
        with contextlib.suppress(Exception):
            error.partial_result = self._result(INTERRUPTED)  # type: ignore[attr-defined]
        try:
            self._save_latest()
        except Exception as failure:
            error.add_note(f"The checkpoint was not brought up to date: {failure}")

    def _save_latest(self) -> None:
        if self._checkpoint is None:
            return
        backend = self._model.backend
        # Ctrl-C can catch one rank just before a snapshot that the others have taken.
        iterations = set(backend.gather(self._latest[0].state.nit if self._latest else -1))
        if self._latest is None or len(iterations) > 1:
            return
        snapshot, fingerprint = self._latest
        # A callable that has overwritten x must not spoil the file too.
        if backend.run("fingerprint", (snapshot.x,)) == fingerprint:
            self._checkpoint.save(snapshot)

    def _counts(self) -> tuple[int, ...]:
        return tuple(map(operator.add, self._earlier_counts, self._model.counts()))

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
