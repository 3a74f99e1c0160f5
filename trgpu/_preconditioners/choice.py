"""When ``auto`` tries a diagonal preconditioner, and when it gives one up."""

import math
from dataclasses import dataclass

from .._backends.base import Vector
from .._models.curvature import Curvature
from .row_norms import inverse_row_norms

# A step of this many products is worth one more, to see whether B's rows differ wildly in size.
_GLANCE_AFTER = 6
# One of this many is worth a full estimate.
_ESTIMATE_AFTER = 40
# An estimate ages as x moves, and is renewed once it has served this many products.
_RENEW_AFTER = 20


@dataclass
class ChoiceState:
    """Costs are in products for each digit of the residual."""

    weights: Vector | None = None
    served: int = 0
    last_products: int = 0
    glanced: bool = False
    refusals: int = 0
    # Of the last step without a preconditioner, and of the one that made it be dropped.
    plain_cost: float = math.nan
    refused_cost: float = math.inf


class Choice:
    def __init__(self) -> None:
        self.state = ChoiceState()

    def renew(self, curvature: Curvature) -> None:
        """Estimate the weights for the next step anew, if the last step calls for it."""
        state = self.state
        glance = state.last_products >= _GLANCE_AFTER and not state.glanced
        if state.weights is not None:
            due = curvature.has_diagonal or state.served >= _RENEW_AFTER
        else:
            # Each refusal makes the next try wait for a costlier step, unless it was a mistake.
            mistaken = state.plain_cost > state.refused_cost
            due = mistaken or state.last_products >= _ESTIMATE_AFTER * 3**state.refusals
        if glance or due:
            state.glanced, state.served, state.refused_cost = True, 0, math.inf
            state.weights = inverse_row_norms(curvature, only_if_uneven=not due)
            state.refusals += due and state.weights is None

    def review(self, products: int, tolerance: float, is_convex: bool) -> None:
        """Take in what an accepted step cost, and drop a preconditioner that does harm."""
        state = self.state
        cost = products / max(-math.log10(tolerance), 0.3)
        # Row norms say little about an indefinite B.
        state.last_products = products if is_convex else 0
        if state.weights is None:
            state.plain_cost = cost
            return
        state.served += products
        if not is_convex or cost > 3 * state.plain_cost:
            state.weights, state.last_products = None, 0
            state.refusals += 1
            state.refused_cost = cost if is_convex else math.inf
