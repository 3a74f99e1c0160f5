"""Whether f, along a line, fades towards a level that it never reaches."""

import math
from collections.abc import Callable

# Three heights above that level, each this many times the last, show how f approaches it.
_HEIGHTS_APART = 30.0
# The stretches between them are equal for e⁻ᵗ. At the edge of a flat region, where there are
# minimisers, f is a power of the distance, and the lower stretch is 0.43 of the upper for t⁴.
_LEAST_STRETCH_RATIO = 0.6
_BISECTIONS = 24

Section = Callable[[float], float]


def level_ahead(f: Section, noise: Callable[[float], float], farthest: float) -> float | None:
    """The t by which f(t) has stopped falling, if it never rises on the way there."""
    t, value = 1.0, f(0.0)
    while t < farthest:
        further = f(t)
        if not further <= value + noise(value):
            return None
        if t > 1 and further >= value - noise(value):
            break
        t, value = 4 * t, further
    return t


def fades(f: Section, ahead: float, least_height: float) -> bool:
    """Whether f comes down to its level at ``ahead`` as slowly as an exponential, or more so."""
    level, behind = f(ahead), -1.0
    heights = [least_height * _HEIGHTS_APART**k for k in range(3)]
    while not f(behind) - level > heights[-1]:
        behind *= 2
        if behind < -64:
            return False
    low, middle, high = (_crossing(f, level + height, behind, ahead) for height in heights)
    return low - middle >= _LEAST_STRETCH_RATIO * (middle - high) > 0


def _crossing(f: Section, value: float, above: float, below: float) -> float:
    for _ in range(_BISECTIONS):
        # Evenly in asinh t, since the far end may be very far.
        middle = math.sinh(0.5 * (math.asinh(above) + math.asinh(below)))
        above, below = (above, middle) if f(middle) <= value else (middle, below)
    return below
