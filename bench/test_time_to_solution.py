"""Time to one gradient norm on the large problems, against the fastest SciPy method for each.

Choose problems with ``-k``: by name, or by ``tuning`` or ``held-out``.
"""

from collections.abc import Callable
from typing import Any

import pytest

from .contest import MEAN_TARGET, WORST_TARGET, Contest, hold
from .problems import HELD_OUT, PROBLEMS, TUNING
from .settings import Settings
from .speedups import mean_speedup


@pytest.fixture(scope="module")
def held() -> dict[str, Contest]:
    """This sitting's contests, so that no mean mixes in an earlier one."""
    return {}


def label(name: str) -> str:
    return f"{'tuning' if name in TUNING else 'held-out'}-{name}"


@pytest.mark.parametrize("name", PROBLEMS, ids=label)
def test_contest(
    name: str, held: dict[str, Contest], settings: Settings, once: Callable[..., Any]
) -> None:
    if settings.device != "cpu" and not PROBLEMS[name].portable:
        pytest.skip("this problem is written for the CPU")
    held[name] = contest = once(hold, name, settings)
    contest.save()
    if settings.finished(contest.ours):
        gain = contest.speedup
        settings.require(gain.factor >= WORST_TARGET, f"{gain}; the target is {WORST_TARGET:g}×")


@pytest.mark.parametrize("names", [HELD_OUT], ids=["held-out"])
def test_mean(names: tuple[str, ...], held: dict[str, Contest], settings: Settings) -> None:
    if not held.keys() >= set(names):
        pytest.skip("the mean needs every held-out problem")
    gain = mean_speedup(held[name].speedup for name in names)
    settings.require(gain.factor >= MEAN_TARGET, f"{gain}; the target is {MEAN_TARGET:g}×")
