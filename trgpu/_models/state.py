"""What a solve carries from point to point, kept where a checkpoint can find all of it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._backends.base import Vector


@dataclass
class Memory:
    """Everything that models and step methods learn during a run.

    Entries are replaced, never changed in place, so ``copy`` is a snapshot. Keys are part of the
    checkpoint format: read them with a default, and do not give an old key a new meaning.
    """

    scalars: dict[str, float] = field(default_factory=dict)
    vectors: dict[str, Vector] = field(default_factory=dict)
    matrices: dict[str, np.ndarray] = field(default_factory=dict)

    def copy(self) -> "Memory":
        return Memory(dict(self.scalars), dict(self.vectors), dict(self.matrices))

    def restore(self, other: "Memory") -> None:
        copy = other.copy()
        self.scalars, self.vectors, self.matrices = copy.scalars, copy.vectors, copy.matrices


@dataclass(eq=False)
class Point:
    """An x with what is known there. The solver never writes to ``x``: callables may keep it."""

    x: Vector
    # The one view of x, in the user's shape, that every callable is given.
    shaped: Any
    fingerprint: tuple[float, ...]
    value: float = np.nan
    gradient: Vector = None
    # The gradient less the elements that a bound blocks, and its norm.
    free_gradient: Vector = None
    grad_norm: float = np.nan
    x_norm: float = np.nan
    # The round-off in ``grad_norm``, where it is known to matter.
    gradient_noise: float = 0.0
    # The region's norm here, once the loop has chosen it.
    metric: Any = None
    # A model's own work at this point.
    cache: dict[str, Any] = field(default_factory=dict)


class NumericalTrouble(Exception):
    """A callable gave something that no step can be built from. The loop makes it a status."""

    def __init__(self, culprit: str, fault: str | None = None) -> None:
        super().__init__(f"{culprit} {fault or 'returned NaN or infinity'}")
        self.culprit = culprit
        self.is_non_finite = fault is None
