"""The loop's own state between iterations."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._backends.base import Vector
from .._models.state import Memory

HISTORY_DTYPE = np.dtype(
    [
        ("nit", "i8"),
        ("fun", "f8"),
        ("grad_norm", "f8"),
        ("radius", "f8"),
        ("step_norm", "f8"),
        ("ratio", "f8"),
        ("accepted", "?"),
        ("nfev", "i8"),
        ("njev", "i8"),
        ("nhev", "i8"),
    ]
)


@dataclass
class RunState:
    """Scalars only. Field names are part of the checkpoint format, and each has a default."""

    nit: int = 0
    accepted: int = 0
    # Zero until the first has been chosen.
    radius: float = 0.0
    first_radius: float = 0.0
    first_value: float = math.nan
    # ‖x‖ after the first step, and that step's decrease.
    first_move: float = 0.0
    first_fall: float = 0.0
    last_step: float = 0.0
    path_length: float = 0.0
    # How many steps in a row have stayed within half the radius.
    steps_well_inside: int = 0
    first_grad_norm: float = math.nan
    # What ``rtol`` is relative to: the first gradient norm, or for a root the first residual norm.
    first_error: float = math.nan
    largest_grad_norm: float = 0.0
    largest_x_norm: float = 0.0
    # The last step's length over its gradient's: a rough 1 / ‖B‖. Zero if there is none to trust.
    inverse_curvature: float = 0.0
    # The next step's inner tolerance.
    forcing: float = 0.5
    loosest_forcing: float = 0.5
    # Interior steps since the gradient norm last halved, and that norm.
    zigzags: int = 0
    zigzag_from: float = math.inf
    # The least gradient norm since f last fell by more than round-off, and a tally of the steps
    # since either did.
    least_grad_norm: float = math.inf
    futile: float = 0.0
    steps_back: int = 0
    best_value: float = math.inf
    # The last iteration with a non-finite value, the callable that gave it, and whether f was −inf.
    invalid_at: float = -math.inf
    invalid_source: str = ""
    invalid_was_bottomless: bool = False
    # f where the run last began afresh after a stall.
    retried_at: float = math.inf
    began_stationary: bool = False
    origin_tried: bool = False
    # The iteration at which the run's trend was last looked at.
    trend_at: int = 0

    @property
    def is_crawling(self) -> bool:
        """Newton's method has finished by now unless valleys or ripples hold it back.

        The remedies for those are kept for such runs, so that they cost the others nothing.
        """
        return self.nit >= 40


class Snapshot(NamedTuple):
    """A run as it arrives at a point: enough to take the same iterates from there on."""

    x: Vector
    value: float
    state: RunState
    memory: Memory
    counts: tuple[int, ...]
    # Rows of HISTORY_DTYPE. The list goes on growing; the first state.nit + 1 belong here.
    history: list[tuple[float, ...]]
