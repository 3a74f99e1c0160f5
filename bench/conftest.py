"""Options and fixtures of the studies."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pytest

from . import store
from .meter import Limits, Run

FULL_SIZE = 10**6


def pytest_addoption(parser: pytest.Parser) -> None:
    add = parser.getgroup("trgpu benchmarks").addoption
    add("--device", default="cpu", help="where trgpu runs; SciPy stays on the CPU")
    add("--size", type=float, default=FULL_SIZE, help="n; larger studies use 10 and 100 times it")
    add("--cap-multiple", type=float, help="stop a peer at this multiple of trgpu's time")
    add("--cap-floor", type=float, default=10.0, help="but give it at least this many seconds")
    add("--own-cap", type=float, default=90.0, help="fail trgpu after this many seconds in a race")


@dataclass(frozen=True)
class Settings:
    device: str
    size: int
    cap_multiple: float | None
    cap_floor: float
    own_limits: Limits

    @property
    def has_targets(self) -> bool:
        return self.size == FULL_SIZE and self.device == "cpu"

    def cap(self, ours: Run, multiple: float) -> Limits:
        """A peer's time cap, given trgpu's run and the study's own multiple."""
        multiple = (self.cap_multiple or multiple) if ours.solved else 1
        return Limits(seconds=max(self.cap_floor, multiple * ours.seconds))

    def require(self, met: bool, measured: str) -> None:
        """Assert a speed or memory target, in the setting for which it is stated."""
        if not self.has_targets:
            pytest.skip(f"targets are for the full size on the CPU; measured {measured}")
        assert met, measured


@pytest.fixture(scope="session", autouse=True)
def settings(pytestconfig: pytest.Config) -> Settings:
    option = pytestconfig.option
    chosen = Settings(
        option.device,
        int(option.size),
        option.cap_multiple,
        option.cap_floor,
        Limits(option.own_cap),
    )
    if not chosen.has_targets:
        # A trial run must not overwrite the full-size figures.
        folder = f"{chosen.device.replace(':', '')}-{chosen.size}"
        os.environ["TRGPU_BENCH_RESULTS"] = str(store.directory() / folder)
    return chosen


@pytest.fixture
def once(benchmark: Any) -> Callable[..., Any]:
    """Calls a function for a single benchmark round.

    pytest-benchmark's table shows that whole call. The stored results hold the meter's times,
    which leave out the harness's own work.
    """
    return lambda function, *arguments: benchmark.pedantic(function, arguments, rounds=1)
