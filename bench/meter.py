"""Counts and times a solver's calls, and stops it, without relying on anything that it reports."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any, NoReturn

SOLVED = "solved"
TIME_CAP = "time cap"
STOPPED_SHORT = "stopped short"
# For a peer's own limit on iterations, which the meter replaces.
NO_LIMIT = 10**9


@dataclass(frozen=True)
class Limits:
    seconds: float = math.inf
    values: float = math.inf
    products: float = math.inf
    gradients: float = math.inf


UNLIMITED = Limits()


@dataclass(frozen=True)
class Run:
    """One solver on one problem. Unless it is solved, its time and counts are lower bounds."""

    outcome: str
    seconds: float
    callable_seconds: float
    values: int
    gradients: int
    products: int
    # Of the gradient at the answer, or of the smallest one seen if there was no answer.
    grad_norm: float
    # A solver that stops by itself may go on a little, to look for negative curvature.
    products_to_tolerance: int | None
    device: str
    # f at the answer, or the least one seen if there was no answer.
    value: float | None = None
    claimed_success: bool = False
    # Values of f that no gradient followed at once.
    lone_values: int = 0

    @property
    def solved(self) -> bool:
        return self.outcome == SOLVED

    @property
    def wrong(self) -> bool:
        return self.claimed_success and not self.solved

    @property
    def own_seconds_per_product(self) -> float:
        return (self.seconds - self.callable_seconds) / self.products


class Stop(Exception):
    """Raised from a callable to end a run. ``Meter.outcome`` says why."""


class Meter:
    """The clock and the counters of one run. Time spent judging gradients is charged to no one."""

    def __init__(
        self,
        tolerance: float,
        limits: Limits = UNLIMITED,
        *,
        stop_at_tolerance: bool,
        synchronise: Callable[[], Any] = lambda: None,
    ) -> None:
        self.outcome: str | None = None
        self.counts: Counter[str] = Counter()
        self.least_value = math.inf
        self._tolerance = tolerance
        self._limits = limits
        self._stop_at_tolerance = stop_at_tolerance
        self._synchronise = synchronise
        self._least_norm = math.inf
        self._products_to_tolerance: int | None = None
        self._last_kind = ""
        self._callable_seconds = self._judging_seconds = self._seconds = 0.0

    def _now(self) -> float:
        self._synchronise()
        return perf_counter()

    def _stop(self, outcome: str) -> NoReturn:
        self.outcome = outcome
        raise Stop(outcome)

    def counted(self, kind: str, function: Callable[..., Any]) -> Callable[..., Any]:
        """``function``, timed, and counted among the "values", "gradients" or "products"."""
        most = getattr(self._limits, kind, math.inf)

        def call(*arguments: Any) -> Any:
            began = self._now()
            if self.counts[kind] >= most:
                self._stop(f"limit on {kind}")
            if began - self._began - self._judging_seconds > self._limits.seconds:
                self._stop(TIME_CAP)
            self.counts[kind] += 1
            self.counts["pairs"] += (self._last_kind, kind) == ("values", "gradients")
            self._last_kind = kind
            returned = function(*arguments)
            self._callable_seconds += self._now() - began
            return returned

        return call

    def judge(self, norm: Callable[..., float], *arguments: Any) -> None:
        """Take note of the gradient norm ``norm(*arguments)``, off the clock."""
        began = self._now()
        self._least_norm = min(self._least_norm, norm(*arguments))
        self._judging_seconds += self._now() - began
        if self._least_norm <= self._tolerance and self._products_to_tolerance is None:
            self._products_to_tolerance = self.counts["products"]
            if self._stop_at_tolerance:
                self._stop(SOLVED)

    def time(self, solve: Callable[[], Any]) -> Any:
        """What ``solve`` returns, or ``None`` if it was stopped."""
        self._began = self._now()
        try:
            return solve()
        except Exception:
            # TorchScript turns a Stop into an exception of its own.
            if self.outcome is None:
                raise
            return None
        finally:
            self._seconds = self._now() - self._began - self._judging_seconds

    def finish(
        self, answer_norm: float | None = None, device: str = "cpu", claimed_success: bool = False
    ) -> Run:
        """The run, given the gradient norm at the point that the solver returned, if it did."""
        norm = self._least_norm if answer_norm is None else answer_norm
        return Run(
            outcome=self.outcome or (SOLVED if norm <= self._tolerance else STOPPED_SHORT),
            seconds=self._seconds,
            callable_seconds=self._callable_seconds,
            values=self.counts["values"],
            gradients=self.counts["gradients"],
            products=self.counts["products"],
            grad_norm=norm,
            products_to_tolerance=self._products_to_tolerance,
            device=device,
            value=self.least_value if self.least_value < math.inf else None,
            claimed_success=claimed_success,
            lone_values=self.counts["values"] - self.counts["pairs"],
        )
