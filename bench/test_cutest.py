"""Robustness on CUTEst. These are counts, so other load on the machine does not matter."""

import math
import os
from functools import cache
from importlib.util import find_spec

import numpy as np
import pytest

from .cutest import large, suites
from .cutest.running import gather
from .cutest.summary import Runs, cost_ratio, derivative_calls
from .settings import Settings


@pytest.fixture
def only_in_a_full_run(settings: Settings) -> None:
    if not settings.has_targets:
        pytest.skip("CUTEst has one size and runs on the CPU")


def skip_without_sif2jax() -> None:
    # pytest.importorskip would spend two minutes on the import.
    if find_spec("sif2jax") is None:
        pytest.skip("the large problems need sif2jax")


@cache
def runs(suite: str, solver: str) -> Runs:
    return gather(suite, solver, suites.names(suite), jobs=min(8, os.cpu_count() or 1))


def solved(suite: str, solver: str) -> int:
    return sum(run.solved for run in runs(suite, solver).values())


@pytest.mark.usefixtures("only_in_a_full_run")
@pytest.mark.parametrize(("method", "target"), [("auto", 175), ("steihaug", 173)])
def test_problems_solved(settings: Settings, method: str, target: int) -> None:
    count = solved("unconstrained", method)
    settings.require(count >= target, f"{method} solves {count}; the target is {target}")


@pytest.mark.usefixtures("only_in_a_full_run")
def test_peer_on_the_small_problems() -> None:
    """The report sets the small problems' costs against this peer's runs."""
    assert solved("unconstrained", suites.BASELINES["unconstrained"])


@pytest.mark.usefixtures("only_in_a_full_run")
@pytest.mark.parametrize("suite", ["bounded", *suites.LARGE])
def test_as_many_problems_as_lbfgsb(settings: Settings, suite: str) -> None:
    if suite in suites.LARGE:
        skip_without_sif2jax()
    ours, theirs = solved(suite, "auto"), solved(suite, "L-BFGS-B")
    names = suites.names(suite)
    ratio = cost_ratio(runs(suite, "auto"), runs(suite, "L-BFGS-B"), names, derivative_calls)
    settings.require(
        ours >= theirs,
        f"{suite}: auto solves {ours} of {len(names)} and L-BFGS-B {theirs};"
        f" auto takes {ratio or math.nan:.2f}× the gradients and products",
    )


@pytest.mark.parametrize(("suite", "count"), [("large", 75), ("large-bounded", 36)])
def test_large_list_follows_its_rule(suite: str, count: int) -> None:
    skip_without_sif2jax()
    assert suites.names(suite) == large.names_by_rule(bounded=suite == "large-bounded")
    assert len(suites.names(suite)) == count


def test_large_problem_is_repeatable_and_in_float64() -> None:
    skip_without_sif2jax()
    problem, again = (suites.load("large-bounded", "EXPLIN") for _ in range(2))
    x, v = problem.x0, np.random.default_rng(0).normal(size=problem.x0.size)
    assert np.array_equal(x, again.x0)
    assert problem.bounds is not None
    assert np.array_equal(x, x.clip(*problem.bounds))
    # No difference this fine would survive float32.
    difference = (problem.grad(x + 1e-4 * v) - problem.grad(x - 1e-4 * v)) / 2e-4
    np.testing.assert_allclose(problem.hvp(x, v), difference, atol=1e-7)
