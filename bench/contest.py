"""trgpu against the fastest SciPy method on one large problem, in time to one gradient norm."""

import warnings
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from functools import cache

from . import store
from .meter import Limits, Run
from .problems import PROBLEMS, Problem, build
from .settings import FULL_SIZE, Settings
from .solvers import scipy_peers, solve, tolerance_of, with_one_blas_thread
from .speedups import Speedup, speedup

STUDY = "contest"
# Over the fastest SciPy method: the geometric mean on the held-out problems, and any one problem.
MEAN_TARGET, WORST_TARGET = 2.5, 0.9
# Stopping the peers at this multiple of trgpu's time can only understate a speed-up.
_CAP_MULTIPLE = 4.0
_HEAT_SECONDS = 0.5


@dataclass(frozen=True)
class Contest:
    name: str
    n: int
    start_value: float
    ours: Run
    peers: dict[str, Run]

    @property
    def speedup(self) -> Speedup:
        return speedup(self.ours, self.peers.values())

    def save(self) -> None:
        store.save(STUDY, self.name, **asdict(self))


def stored_contests() -> list[Contest]:
    records = store.load(STUDY)
    return [
        Contest(
            name,
            record["n"],
            record["start_value"],
            Run(**record["ours"]),
            {peer: Run(**run) for peer, run in record["peers"].items()},
        )
        for name in PROBLEMS
        if (record := records.get(name))
    ]


def race(problem: Problem, peers: Iterable[str], seconds: float) -> dict[str, Run]:
    """Each peer in turn, stopped at the best time so far, when it can no longer be the fastest."""
    tolerance, runs = tolerance_of(problem), {}
    for peer in peers:
        with warnings.catch_warnings(action="ignore"):
            runs[peer] = run = solve(peer, problem, tolerance, Limits(seconds))
        if run.solved:
            seconds = min(seconds, run.seconds)
    return runs


def _likeliest_first(name: str) -> list[str]:
    """The peers, led by the winner of a heat at the reduced size. The order only saves time."""
    problem = build(name, reduced=True)
    runs = race(problem, scipy_peers(problem), _HEAT_SECONDS)
    return sorted(runs, key=lambda peer: runs[peer].seconds if runs[peer].solved else float("inf"))


@cache
def _warm_up(device: str) -> None:
    """Imports and compilation on first use belong to no one's time."""
    problem = build("double-well", reduced=True, device=device)
    solve("auto", problem, tolerance_of(problem))


@with_one_blas_thread
def hold(name: str, settings: Settings, *, with_peers: bool = True) -> Contest:
    """Run trgpu, then the peers. A small ``settings.size`` goes no lower than the reduced size."""
    entry = PROBLEMS[name]
    n = max(entry.reduced_size, entry.size * settings.size // FULL_SIZE)
    _warm_up(settings.device)
    problem = entry.build(n, settings.device)
    ours, peers = solve("auto", problem, tolerance_of(problem), settings.own_limits), {}
    if with_peers:
        if settings.device != "cpu":
            problem = entry.build(n)
        peers = race(problem, _likeliest_first(name), settings.cap(ours, _CAP_MULTIPLE).seconds)
    return Contest(name, problem.x0.size, problem.f(problem.x0), ours, peers)
