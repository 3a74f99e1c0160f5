"""How accurately each subproblem is solved, as a factor by which its residual must fall."""

from .._models.state import Point
from .._steps.step import Step
from .run_state import RunState

AFTER_A_STALL = 1e-6
_TIGHTEST = 1e-10
_PATIENCE = 5


def tolerance(state: RunState, fall_needed: float) -> float:
    """Never aim beyond the end of the run, nor just short of it, which would cost a restart."""
    return 0.9 * fall_needed if state.forcing < 5 * fall_needed else state.forcing


def update(state: RunState, old: Point, new: Point, step: Step) -> None:
    """Eisenstat and Walker's second choice: tight only once the gradient is falling fast."""
    if old.grad_norm == 0:
        return
    proposed = 0.9 * min(new.grad_norm / old.grad_norm, 1.0) ** 1.618
    # One lucky step is no reason to tighten all at once.
    carried = 0.9 * state.forcing**1.618
    if carried > 0.1:
        proposed = max(proposed, carried)
    # A run of loose interior steps that gets nowhere is steepest descent, zigzagging.
    if step.on_boundary or new.grad_norm < 0.5 * state.zigzag_from:
        state.zigzags, state.zigzag_from = 0, new.grad_norm
    else:
        state.zigzags += 1
    loosest = state.loosest_forcing * 0.5 ** min(max(state.zigzags - _PATIENCE, 0), 20)
    if state.is_crawling and new.grad_norm > old.grad_norm:
        # x has climbed a valley's wall. One solve can both come down and go on along the floor.
        loosest *= old.grad_norm / new.grad_norm
    state.forcing = max(min(proposed, loosest), _TIGHTEST)
