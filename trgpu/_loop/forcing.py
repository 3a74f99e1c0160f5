"""How accurately the next subproblem is solved."""

from .._models.state import Point

LOOSEST = 0.5
TIGHTEST = 1e-10


def next_forcing(forcing: float, old: Point, new: Point) -> float:
    """Eisenstat and Walker's second choice: tight only once the gradient is falling fast."""
    fall = min(new.grad_norm / old.grad_norm, 1.0)
    proposed = 0.9 * fall**1.618
    # One lucky step is no reason to tighten all at once.
    carried = 0.9 * forcing**1.618
    if carried > 0.1:
        proposed = max(proposed, carried)
    return min(max(proposed, TIGHTEST), LOOSEST)
