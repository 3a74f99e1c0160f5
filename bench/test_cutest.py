"""Robustness on CUTEst. These are counts, so other load on the machine does not matter."""

import os
from functools import cache

import pytest

from .conftest import Settings
from .cutest import suites
from .cutest.running import gather
from .cutest.summary import Runs, cost_ratio


@pytest.fixture(autouse=True)
def only_in_a_full_run(settings: Settings) -> None:
    if not settings.has_targets:
        pytest.skip("CUTEst has one size and runs on the CPU")


@cache
def runs(suite: str, solver: str) -> Runs:
    return gather(suite, solver, suites.names(suite), jobs=min(8, os.cpu_count() or 1))


def solved(suite: str, solver: str) -> int:
    return sum(run.solved for run in runs(suite, solver).values())


@pytest.mark.parametrize(("method", "target"), [("auto", 177), ("steihaug", 175)])
def test_problems_solved(method: str, target: int) -> None:
    assert solved("unconstrained", method) >= target


def test_steihaug_needs_fewer_products() -> None:
    ours, theirs = runs("unconstrained", "steihaug"), runs("unconstrained", "trust-ncg")
    ratio = cost_ratio(ours, theirs, list(ours), lambda run: run.products)
    assert ratio is not None
    assert ratio <= 0.6


def test_as_many_bounded_problems_as_lbfgsb() -> None:
    assert solved("bounded", "auto") >= solved("bounded", "L-BFGS-B")
