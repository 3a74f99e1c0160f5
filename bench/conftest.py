"""Options and fixtures of the studies, and their closing summary."""

import os
from collections.abc import Callable
from typing import Any

import pytest

from . import store
from .meter import Limits
from .settings import Settings

_SETTINGS = pytest.StashKey[Settings]()


def pytest_addoption(parser: pytest.Parser) -> None:
    add, usual = parser.getgroup("trgpu benchmarks").addoption, Settings()
    floor, own_cap = usual.cap_floor, usual.own_limits.seconds
    add("--device", default=usual.device, help="where trgpu runs; SciPy stays on the CPU")
    add("--size", type=float, default=usual.size, help="n; other sizes keep their ratio to it")
    add("--cap-multiple", type=float, help="stop a peer at this multiple of trgpu's time")
    add("--cap-floor", type=float, default=floor, help="but give it at least this many seconds")
    add("--own-cap", type=float, default=own_cap, help="stop trgpu after this many seconds")


def pytest_configure(config: pytest.Config) -> None:
    option = config.option
    config.stash[_SETTINGS] = chosen = Settings(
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


def pytest_runtest_setup(item: pytest.Item) -> None:
    item.config.stash[_SETTINGS].ledger.current_test = item.name


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter: Any, config: pytest.Config) -> None:
    ledger = config.stash[_SETTINGS].ledger
    if ledger.verdicts:
        terminalreporter.section("targets")
        terminalreporter.line(ledger.summary())


@pytest.fixture(scope="session")
def settings(pytestconfig: pytest.Config) -> Settings:
    return pytestconfig.stash[_SETTINGS]


@pytest.fixture
def once(benchmark: Any) -> Callable[..., Any]:
    """Calls a function for a single benchmark round.

    pytest-benchmark's table shows that whole call. The stored results hold the meter's times,
    which leave out the harness's own work.
    """
    return lambda function, *arguments: benchmark.pedantic(function, arguments, rounds=1)
