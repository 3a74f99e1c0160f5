"""Runs a suite with every rule on, and then in each configuration."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

from .suites import SUITES, Score
from .switchboard import switchboard

BASELINE = "baseline"
# By problem.
Scores = dict[str, Score]


class Plan(NamedTuple):
    switches: Path
    configurations: list[str]
    # A problem whose baseline run takes longer is not run again.
    most_seconds: float


def measure_problem(plan: Plan, suite: str, name: str) -> dict[str, Score]:
    """Scores by configuration. There is only the baseline's if the problem is too costly."""
    attempt = SUITES[suite].prepare(name)
    if not plan.configurations:
        return {BASELINE: attempt()}
    board = switchboard(plan.switches)
    with board.watching() as active:
        scores = {BASELINE: (baseline := attempt())}
    if baseline.exhausted or baseline.seconds > plan.most_seconds:
        return scores
    for configuration in plan.configurations:
        if active.isdisjoint(configuration.split("+")):
            scores[configuration] = baseline
        else:
            with board.off(configuration):
                scores[configuration] = attempt()
    return scores


def measure(plan: Plan, suite: str, jobs: int = 1) -> dict[str, Scores]:
    """A suite's scores by configuration."""
    names, work = SUITES[suite].names(), partial(measure_problem, plan, suite)
    if jobs == 1:
        rows = list(map(work, names))
    else:
        # BLAS threads would only take the other workers' cores.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
            rows = list(pool.map(work, names))
    return {
        column: {name: row[column] for name, row in zip(names, rows, strict=True) if column in row}
        for column in (BASELINE, *plan.configurations)
    }
