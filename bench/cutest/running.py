"""Runs solvers over a suite and stores what they did."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from functools import partial

from .. import store
from ..solvers import is_peer
from .suites import attempt
from .summary import Runs, stored_runs


def gather(suite: str, solver: str, names: list[str], jobs: int = 1, rerun: bool = False) -> Runs:
    """A solver's runs on ``names``. Those of a peer are reused unless ``rerun`` is set."""
    # trgpu's earlier runs are dropped, so that no table mixes two versions of it.
    runs = stored_runs(suite).get(solver, {}) if is_peer(solver) else {}
    wanted = [name for name in names if rerun or name not in runs]
    if not wanted:
        return runs
    work = partial(attempt, suite, solver)
    if jobs == 1:
        runs.update(zip(wanted, map(work, wanted), strict=True))
    else:
        # On matrices this small, BLAS threads would only take the other workers' cores.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
            runs.update(zip(wanted, pool.map(work, wanted), strict=True))
    store.save(f"cutest-{suite}", solver, runs={name: asdict(runs[name]) for name in sorted(runs)})
    return runs
