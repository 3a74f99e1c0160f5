"""Time to one gradient norm on the large problems, against every matrix-free peer."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import pytest

from . import store
from .conftest import Settings
from .meter import Run
from .problems import HEADLINE, PROBLEMS, Problem
from .solvers import SCIPY_MATRIX_FREE, installed_matrix_free_peers, solve, tolerance_of
from .speedups import Speedup, mean_speedup, speedup

SOLVERS = ("auto", *installed_matrix_free_peers())
# A cap only understates a speed-up. These leave room to show the targets: 4×, 2× and 1×.
TRUST_NCG_CAP, HEADLINE_CAP, OTHER_CAP = 8.0, 3.5, 1.5


class Contest:
    """Makes each run once, when it is first needed, so that all verdicts come from one sitting."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._runs: dict[tuple[str, str], Run] = {}
        self._built: dict[tuple[str, str], Problem] = {}

    def problem(self, name: str, solver: str) -> Problem:
        device = self._settings.device if solver == "auto" else "cpu"
        if (name, device) not in self._built:
            self._built.clear()
            self._built[name, device] = PROBLEMS[name](self._settings.size, device)
        return self._built[name, device]

    def run(self, name: str, solver: str) -> Run:
        if (name, solver) in self._runs:
            return self._runs[name, solver]
        limits = self._settings.own_limits
        if solver != "auto":
            headline_cap = TRUST_NCG_CAP if solver == "trust-ncg" else HEADLINE_CAP
            multiple = headline_cap if name in HEADLINE else OTHER_CAP
            limits = self._settings.cap(self.run(name, "auto"), multiple)
        problem = self.problem(name, solver)
        self._runs[name, solver] = run = solve(solver, problem, tolerance_of(problem), limits)
        runs = {who: asdict(done) for (which, who), done in self._runs.items() if which == name}
        store.save("time-to-solution", name, n=problem.x0.size, runs=runs)
        return run

    def speedup(self, name: str, peers: tuple[str, ...]) -> Speedup:
        return speedup(self.run(name, "auto"), [self.run(name, peer) for peer in peers])


@pytest.fixture(scope="module")
def contest(settings: Settings) -> Contest:
    # Imports and compilation on first use belong to no one's time.
    for solver in SOLVERS:
        problem = PROBLEMS["double-well"](8000, settings.device if solver == "auto" else "cpu")
        solve(solver, problem, tolerance_of(problem))
    return Contest(settings)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_solve(name: str, solver: str, contest: Contest, once: Callable[..., Any]) -> None:
    contest.problem(name, solver)
    run = once(contest.run, name, solver)
    if solver == "auto":
        assert run.solved, run


@pytest.mark.parametrize("name", PROBLEMS)
def test_no_scipy_method_is_faster(name: str, contest: Contest, settings: Settings) -> None:
    gain = contest.speedup(name, SCIPY_MATRIX_FREE)
    settings.require(gain.factor >= 1, f"{gain} over the fastest SciPy method")


@pytest.mark.parametrize(
    ("peers", "target"), [(SCIPY_MATRIX_FREE, 2), (("trust-ncg",), 4)], ids=["fastest", "trust-ncg"]
)
def test_headline(
    peers: tuple[str, ...], target: float, contest: Contest, settings: Settings
) -> None:
    gain = mean_speedup(contest.speedup(name, peers) for name in HEADLINE)
    settings.require(gain.factor >= target, f"a geometric mean of {gain}")
