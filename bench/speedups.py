"""Speed-ups from runs, some of which did not finish."""

import math
from collections.abc import Iterable
from statistics import geometric_mean
from typing import NamedTuple

from .meter import TIME_CAP, Run


class Speedup(NamedTuple):
    factor: float
    is_lower_bound: bool

    def __str__(self) -> str:
        if math.isnan(self.factor):
            return "unsolved"
        return f"{'> ' if self.is_lower_bound else ''}{self.factor:.2f}×"


def fastest(peers: Iterable[Run]) -> Run:
    """The first to finish. Failing that, the first to reach a time cap, or else to give up."""
    return min(peers, key=lambda run: (not run.solved, run.outcome != TIME_CAP, run.seconds))


def speedup(ours: Run, peers: Iterable[Run]) -> Speedup:
    """Over the fastest peer. If none finished, the time that it had taken gives a bound."""
    if not ours.solved:
        return Speedup(math.nan, False)
    best = fastest(peers)
    return Speedup(best.seconds / ours.seconds, not best.solved)


def mean_speedup(speedups: Iterable[Speedup]) -> Speedup:
    factors, bounds = zip(*speedups, strict=True)
    mean = math.nan if any(map(math.isnan, factors)) else geometric_mean(factors)
    return Speedup(mean, any(bounds))
