"""The solver's own time for each Hessian product: wall time less the callables'."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import pytest

from . import store
from .conftest import Settings
from .meter import Run
from .problems.separable import quartic_springs
from .scaling import typical_run


@pytest.mark.parametrize(("multiple", "share"), [(1, 1 / 5), (10, 1 / 4)], ids=["1x", "10x"])
def test_own_time(
    multiple: int, share: float, settings: Settings, once: Callable[..., Any]
) -> None:
    n = multiple * settings.size
    devices = {"steihaug": settings.device, "auto": settings.device, "trust-ncg": "cpu"}

    def measure() -> dict[str, Run]:
        return {
            solver: typical_run(solver, replace(quartic_springs(n, device), rtol=1e-6))
            for solver, device in devices.items()
        }

    runs = once(measure)
    store.save("own-time", str(n), n=n, runs={name: asdict(run) for name, run in runs.items()})
    assert all(run.solved for run in runs.values()), runs
    theirs = runs.pop("trust-ncg").own_seconds_per_product
    shares = {name: run.own_seconds_per_product / theirs for name, run in runs.items()}
    settings.require(max(shares.values()) <= share, f"these shares of trust-ncg's time: {shares}")
