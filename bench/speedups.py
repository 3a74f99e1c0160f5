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
        return f"{'> ' if self.is_lower_bound else ''}{self.factor:.2f}×"


def speedup(ours: Run, peers: Iterable[Run]) -> Speedup:
    """Over the fastest peer. One at its time cap counts as if it had finished just then.

    A peer that gave up is left out, unless all did: then the time that they took is the bound.
    """
    if not ours.solved:
        return Speedup(math.nan, False)
    peers = list(peers)
    contenders = [run for run in peers if run.solved or run.outcome == TIME_CAP] or peers
    fastest = min(contenders, key=lambda run: run.seconds)
    return Speedup(fastest.seconds / ours.seconds, not fastest.solved)


def mean_speedup(speedups: Iterable[Speedup]) -> Speedup:
    factors, bounds = zip(*speedups, strict=True)
    mean = math.nan if any(map(math.isnan, factors)) else geometric_mean(factors)
    return Speedup(mean, any(bounds))
