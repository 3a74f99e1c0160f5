"""Checks that all MPI ranks set up the same solve, and keeps their collective calls matched."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._backends.base import Backend
from .._backends.mpi_team import Team
from .._loop.options import TrustRegion
from .._subproblems.methods import NamedMethod
from .._termination.limits import Limits
from .keywords import Keywords


def shared_settings(
    keywords: Keywords, backend: Backend, method: NamedMethod, limits: Limits, region: TrustRegion
) -> dict[str, Any]:
    """The settings that must agree across ranks, keyed by their names in error messages."""
    scale = keywords.scale
    return {
        "x0's dtype": backend.dtype.name,
        "method": method.name,
        **limits._asdict(),
        # Ranks may well work out their time limits from their own clocks.
        "max_time": "given" if limits.max_time < math.inf else None,
        "trust_region": region,
        "scale": None if scale is None else "a callable" if callable(scale) else "an array",
        "precond": "given" if callable(keywords.precond) else keywords.precond,
        "checkpoint": None if keywords.checkpoint is None else "given",
        "warm_start": None if keywords.warm_start is None else "given",
        "resume": bool(keywords.resume),
    }


def check_alike(team: Team, settings: dict[str, Any]) -> None:
    first, *others = team.collect(settings)
    for rank, other in enumerate(others, start=1):
        for name in first:
            if other[name] != first[name]:
                raise ValueError(
                    f"with comm, {name} must be the same on every rank, but is {first[name]} on "
                    f"rank 0 and {other[name]} on rank {rank}"
                )


def with_stand_ins(keywords: Keywords, backend: Backend) -> Keywords:
    """Give a rank a dummy callback or bounds if another has real ones, so that reductions match."""
    stand_ins: dict[str, Any] = {"callback": lambda state: None, "bounds": (None, None)}
    for name, stand_in in stand_ins.items():
        is_given = getattr(keywords, name) is not None
        if any(backend.gather(float(is_given))) and not is_given:
            keywords = replace(keywords, **{name: stand_in})
    return keywords


def followed_by_meeting(function: Callable[..., Any], backend: Backend) -> Callable[..., Any]:
    """Add a barrier, so that no rank applies an operator that another has failed to make."""

    def call(*given: Any) -> Any:
        operator = function(*given)
        backend.gather(0.0)
        return operator

    return call
