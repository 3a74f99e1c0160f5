"""The default stopping test against known solutions. These are counts, and nothing is timed."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import pytest

from tests.verdicts.oracle import judge, share_after

from . import store
from .settings import Settings

CASES = 2000


def test_verdicts(settings: Settings, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    with ProcessPoolExecutor(
        min(8, os.cpu_count() or 1), multiprocessing.get_context("spawn")
    ) as pool:
        verdicts = list(pool.map(judge, range(CASES), chunksize=10))
    solvable = [verdict for verdict in verdicts if verdict.is_solvable]
    false = [verdict.seed for verdict in verdicts if verdict.breach]
    failed = [verdict.seed for verdict in solvable if verdict.status]
    after = share_after(verdicts)
    counts = {"cases": CASES, "solvable": len(solvable), "false": len(false), "failed": len(failed)}
    store.save("verdicts", "generated", **counts, after=after)
    settings.require(not false, f"false successes at seeds {false}")
    settings.require(len(failed) < 0.01 * len(solvable), f"failures at seeds {failed}")
    settings.require(after <= 0.25, f"{after:.3f} of the calls come after the promise holds")
    assert not [verdict for verdict in solvable if verdict.breach]
