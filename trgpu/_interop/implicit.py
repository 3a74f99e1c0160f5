"""What `argmin` gives the rules that make its result differentiable in PyTorch and JAX."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .expansion import Expansion


class Solution(NamedTuple):
    """Arrays here are NumPy's or CuPy's, in the shape of the solver's x."""

    # The function at the minimiser, with the ``args`` that the solve had.
    expansion: Expansion
    # u ↦ B⁻¹u on the free variables. It raises a RuntimeError where there is no derivative.
    solve: Callable[[Any], Any]


NO_SECOND_DERIVATIVES = "trgpu.argmin has first derivatives only"
FIXED_BOUNDS = (
    "bounds must be constants, since trgpu.argmin is not differentiable in them. "
    "To learn a bound, shift or scale the variables inside fn."
)
