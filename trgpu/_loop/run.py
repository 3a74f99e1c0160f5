"""The record of a run: where it is, how it got there, and who is told."""

import contextlib
import math
import operator
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .._backends.base import Vector
from .._checkpoint.checkpoint import Checkpoint
from .._checkpoint.snapshot import HISTORY_DTYPE, Snapshot, entries
from .._problems.point import Point
from .._problems.problem import Export
from .._strategies.strategy import Strategy
from .._subproblems.context import Context
from .._termination.endings import INTERRUPTED, STOPPED, Ending, Status
from .._termination.limits import Clock
from .._termination.termination import Termination
from .fields import Describe, Fields
from .radius import Radius
from .recovery import Recovery
from .result import Result, State

# Called after each iteration. It returns True to stop the run.
Observer = Callable[[State], bool]


class Run:
    def __init__(
        self,
        context: Context,
        strategies: Sequence[Strategy],
        radius: Radius,
        termination: Termination,
        recovery: Recovery,
        x0: Vector,
        describe: Describe,
        export: Export,
        observers: Sequence[Observer],
        clock: Clock,
        checkpoint: Checkpoint | None,
    ) -> None:
        problem = self._problem = context.problem
        self.point: Point = problem.point_type(x0, None, ())
        # Steps tried; and the ending, once an observer has asked to stop.
        self.nit = 0
        self.interruption: Ending | None = None
        # All that the run has learned, by the names that a checkpoint gives it.
        self.parts = {
            "radius": radius,
            "path": context.path,
            "estimates": context.estimates,
            "recovery": recovery.state,
            "problem": problem.state,
            "objective": problem.own_state,
            **context.preconditioning.selector.states("preconditioner"),
            **termination.states(),
        }
        for strategy in strategies:
            self.parts |= strategy.states()
        self._path, self._strategies, self._radius = context.path, strategies, radius
        self._termination, self._recovery, self._export = termination, recovery, export
        self._observers, self._clock, self._checkpoint = observers, clock, checkpoint
        self._describe = describe
        self._history: list[tuple[float, ...]] = []
        self._earlier_calls = [0, 0, 0]
        # With the fingerprint of its x, in one attribute so that Ctrl-C cannot part them.
        self._latest: tuple[Snapshot, tuple[float, ...]] | None = None
        self._resumed_without_progress = False

    def begin(self) -> None:
        """Evaluate x0, or the checkpoint's point."""
        problem, checkpoint = self._problem, self._checkpoint
        for strategy in self._strategies:
            strategy.begin(self.parts)
        stored = checkpoint.load(self.parts) if checkpoint else None
        if stored is not None:
            self.point = problem.point_type(stored.x, None, ())
            self.nit, self._history = stored.nit, stored.history
            *self._earlier_calls, problem.tally.products = stored.counts
            self._radius.resume(self._recovery.state.last_length)
            self._resumed_without_progress = True
        point = self.point = problem.evaluate(self.point.x)
        if checkpoint and stored is not None:
            checkpoint.confirm(stored, point.value, self._path.first_value)
        if problem.differentiate(point):
            problem.move_to(point)
        if stored is None:
            self._path.begin(point)
            self._termination.begin(point)
            self._record(0.0, 0.0, accepted=True)
            if checkpoint:
                self._take_snapshot(checkpoint)
        if problem.budget:
            problem.budget.note_start()
            # The time limit spares the start, and a resumed job's first step, so that it gets on.
            problem.budget.is_late = self._clock.is_late if stored is None else None

    def arrive(self, point: Point, step_length: float = 0.0, ratio: float = 0.0) -> None:
        """Make ``point`` the current one. Checkpoints are taken only here, between subproblems."""
        self._problem.move_to(point)
        self._path.remeasure(point, self.point.metric)
        self.point = point
        if budget := self._problem.budget:
            budget.is_late = self._clock.is_late
        self.nit += 1
        self._record(step_length, ratio, accepted=True)
        if self._checkpoint:
            self._take_snapshot(self._checkpoint)
        if self._observers:
            self._observe()

    def reject(self, step_length: float, ratio: float) -> None:
        self.nit += 1
        self._record(step_length, ratio, accepted=False)
        if self._observers:
            self._observe()

    def finish(self, ending: Ending) -> Result:
        if not self._history:  # The calls ran out at the start.
            self._record(0.0, 0.0, accepted=True)
        if self.point.fingerprint:
            self._problem.check_intact(self.point)
        self._save_latest()
        for strategy in self._strategies:
            strategy.end()
        return self._result(ending)

    @contextlib.contextmanager
    def rescuing(self) -> Iterator[None]:
        """Keep what the run has won as an error passes through, without ever masking it."""
        try:
            yield
        except BaseException as error:
            # First, since the other ranks are waiting, and are sent the error as it is now.
            self._problem.backend.announce(error)
            with contextlib.suppress(Exception):
                error.partial_result = self._result(INTERRUPTED)  # type: ignore[attr-defined]
            try:
                self._save_latest()
            except Exception as failure:
                error.add_note(f"The checkpoint was not brought up to date: {failure}")
            raise

    def _record(self, step_length: float, ratio: float, accepted: bool) -> None:
        unit = self._problem.value_unit
        value = self._problem.reported_value(self.point) * unit * unit
        grad_norm = self._grad_norm() * unit * unit
        row = (self.nit, value, grad_norm, self._radius.value, step_length, ratio, accepted)
        self._history.append(row + self._counts())

    def _observe(self) -> None:
        fields = dict(zip(HISTORY_DTYPE.names or (), self._history[-1], strict=True))
        deferred = self._fields(is_final=False, is_collective=False)
        # ``fun`` is the result's, which for a fit is the residual.
        fields["objective"] = fields.pop("fun")
        # Every observer sees every iteration, whichever of them asks to stop.
        requests = [observer(State(fields, deferred)) for observer in self._observers]
        self.interruption = STOPPED if any(requests) else None

    def _take_snapshot(self, checkpoint: Checkpoint) -> None:
        # An unbroken run would not take a step that max_time has cut short, so that step is saved
        # only if resuming would otherwise never get any further.
        is_repeatable = not self._clock.ran_out or self._resumed_without_progress
        point, self._resumed_without_progress = self.point, False
        if is_repeatable and math.isfinite(point.grad_norm):
            state, counts = entries(self.parts), self._counts()
            snapshot = Snapshot(point.x, point.value, self.nit, state, counts, self._history)
            self._latest = (snapshot, point.fingerprint)
            checkpoint.offer(snapshot)

    def _save_latest(self) -> None:
        if self._checkpoint is None:
            return
        backend = self._problem.backend
        # Ctrl-C can catch one rank just before a snapshot that the others have taken.
        iterations = set(backend.gather(self._latest[0].nit if self._latest else -1))
        if self._latest is None or len(iterations) > 1:
            return
        snapshot, fingerprint = self._latest
        # A callable that has overwritten x must not spoil the file too.
        if backend.run("fingerprint", (snapshot.x,)) == fingerprint:
            self._checkpoint.save(snapshot)

    def _counts(self) -> tuple[int, ...]:
        calls = map(operator.add, self._earlier_calls, self._problem.counts())
        return (*calls, self._problem.tally.products)

    def _fields(self, is_final: bool, is_collective: bool) -> Fields:
        problem, export, x = self._problem, self._export, self.point.x
        fields = self._describe(problem, self.point, export, is_final)
        if problem.backend.distributed and not is_collective:
            fields.pop("optimality", None)  # It takes every rank to compute.
        return {"x": lambda: export.variables(x), **fields}

    def _grad_norm(self) -> float:
        return self.point.grad_norm if self._problem.knows_gradient else math.nan

    def _result(self, ending: Ending) -> Result:
        backend, unit = self._problem.backend, self._problem.value_unit
        strategy = next(each for each in self._strategies if each.is_reported)
        history = np.array(self._history, dtype=HISTORY_DTYPE)
        # The first radius is chosen after the first row is written.
        history["radius"][:1] = self._radius.first
        nfev, njev, nhev, products = self._counts()
        # After an error the other ranks may not be there to answer.
        fields = self._fields(is_final=True, is_collective=ending is not INTERRUPTED)
        return Result(
            **{name: compute() for name, compute in fields.items()},
            success=ending.status is Status.CONVERGED,
            status=ending.status,
            message=ending.message,
            grad_norm=self._grad_norm() * unit * unit,
            nit=self.nit,
            nfev=nfev,
            njev=njev,
            nhev=nhev,
            products=products,
            method=strategy.name,
            preconditioner=strategy.preconditioner_name,
            device=backend.device,
            kernels=backend.kernels,
            history=history,
        )
