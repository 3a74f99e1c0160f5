"""The default stopping test against known solutions. These are counts, and nothing is timed."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import pytest

from tests.cases.convergence_oracle import judge, share_after

from . import store
from .settings import Settings

CASES = 2000
FIRST_SEEDS = {"development": 0, "held-out": 80_000}


@pytest.mark.parametrize("sample", FIRST_SEEDS)
def test_verdicts(sample: str, settings: Settings, monkeypatch: pytest.MonkeyPatch) -> None:
    seeds = range(FIRST_SEEDS[sample], FIRST_SEEDS[sample] + CASES)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    with ProcessPoolExecutor(
        min(8, os.cpu_count() or 1), multiprocessing.get_context("spawn")
    ) as pool:
        verdicts = list(pool.map(judge, seeds, chunksize=10))
    solvable = [verdict for verdict in verdicts if verdict.is_solvable]
    false = [verdict.seed for verdict in verdicts if verdict.breach]
    failed = [verdict.seed for verdict in solvable if verdict.status]
    after = share_after(verdicts)
    counts = {"cases": CASES, "solvable": len(solvable), "false": len(false), "failed": len(failed)}
    store.save("verdicts", sample, sample=sample, **counts, after=after)
    settings.require(len(false) <= CASES / 2000, f"false successes at seeds {false}")
    settings.require(len(failed) < 0.01 * len(solvable), f"failures at seeds {failed}")
    settings.require(after <= 0.25, f"{after:.3f} of the calls come after x is accurate")
