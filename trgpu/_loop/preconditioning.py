"""When ``auto`` tries a diagonal preconditioner, and when it gives one up."""

import math

from .._backends.base import Vector
from .._models.curvature import Curvature
from .._models.equilibration import inverse_row_norms
from .._models.quadratic import Quadratic
from .._models.state import Memory
from .._steps.step import Step

# A step of this many products is worth one more, to see whether B's rows differ wildly in size.
_GLANCE_AFTER = 6
# One of this many is worth a full estimate.
_ESTIMATE_AFTER = 40
# An estimate ages as x moves, and is renewed once it has served this many products.
_RENEW_AFTER = 20


class AutomaticPreconditioner:
    """Keeps its state in ``memory``. Cost is counted in products per digit of the residual."""

    def __init__(self, memory: Memory) -> None:
        self._memory = memory

    @property
    def in_use(self) -> Vector | None:
        return self._memory.vectors.get("equilibration")

    def weights(self, curvature: Curvature) -> Vector | None:
        """The preconditioner for the next step, estimated anew if the last step calls for it."""
        scalars, vectors = self._memory.scalars, self._memory.vectors
        products, refusals = scalars.get("last_products", 0), scalars.get("refusals", 0)
        glance = products >= _GLANCE_AFTER and not scalars.get("glanced")
        if "equilibration" in vectors:
            due = curvature.has_diagonal or scalars.get("served", 0) >= _RENEW_AFTER
        else:
            # Each refusal makes the next try wait for a costlier step, unless it was a mistake.
            mistaken = scalars.get("plain_cost", 0) > scalars.get("refused_cost", math.inf)
            due = mistaken or products >= _ESTIMATE_AFTER * 3**refusals
        if not (glance or due):
            return self.in_use
        scalars.update(glanced=True, served=0, refused_cost=math.inf)
        weights = inverse_row_norms(curvature, only_if_uneven=not due)
        if weights is None:
            vectors.pop("equilibration", None)
            scalars["refusals"] = refusals + due
        else:
            vectors["equilibration"] = weights
        return weights

    def review(self, problem: Quadratic, step: Step) -> None:
        """Take in what an accepted step cost, and drop a preconditioner that does harm."""
        scalars, vectors = self._memory.scalars, self._memory.vectors
        products = problem.curvature.products
        cost = products / max(-math.log10(problem.effort.tolerance), 0.3)
        # Row norms say little about an indefinite B.
        convex = step.curvature > 0
        scalars["last_products"] = products if convex else 0
        if "equilibration" not in vectors:
            scalars["plain_cost"] = cost
            return
        scalars["served"] = scalars.get("served", 0) + products
        if not convex or cost > 3 * scalars.get("plain_cost", math.inf):
            del vectors["equilibration"]
            scalars["refusals"] = scalars.get("refusals", 0) + 1
            scalars.update(last_products=0, refused_cost=cost if convex else math.inf)
