"""The solver's own time for each Hessian product: wall time less the callables'."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import pytest

from . import store
from .meter import Run
from .problems.separable import quartic_springs
from .scaling import typical_run
from .settings import Settings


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
    if not all(map(settings.finished, runs.values())):
        return
    theirs = runs.pop("trust-ncg").own_seconds_per_product
    shares = {name: run.own_seconds_per_product / theirs for name, run in runs.items()}
    listed = ", ".join(f"{name} {part:.3f}" for name, part in shares.items())
    settings.require(
        max(shares.values()) <= share, f"{listed} of trust-ncg's time; the target is {share:g}"
    )
