"""The keywords that every front end shares."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Keywords:
    """The values as the user gave them, not yet validated."""

    args: Any
    device: Any
    scale: Any
    precond: Any
    bounds: Any
    gtol: Any
    rtol: Any
    ftol: Any
    norm: Any
    maxiter: Any
    max_time: Any
    max_calls: Any
    second_order: Any
    trust_region: Any
    callback: Any
    progress: Any
    checkpoint: Any
    checkpoint_every: Any
    resume: Any
    comm: Any
    warm_start: Any
    constraints: Any
    ctol: Any

    @classmethod
    def among(cls, given: dict[str, Any]) -> "Keywords":
        return cls(**{name: given[name] for name in cls.__dataclass_fields__})
