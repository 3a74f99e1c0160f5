"""When ``auto`` tries a diagonal preconditioner, and when it gives one up."""

import math

from .._backends.base import Vector
from .._models.curvature import Curvature
from .._models.equilibration import inverse_row_norms
from .._models.quadratic import Quadratic
from .._models.state import Memory

# A step of this many products is worth one more, to see whether B's rows differ wildly in size.
_GLANCE_AFTER = 6
# One of this many is worth a full estimate, or a fresh one.
_ESTIMATE_AFTER = 40


class AutomaticPreconditioner:
    """Keeps its state in ``memory``. Cost is counted in products per digit of the residual."""

    def __init__(self, memory: Memory) -> None:
        self._memory = memory

    def weights(self, curvature: Curvature) -> Vector | None:
        """The preconditioner for the next step, estimated anew if the last step calls for it."""
        scalars, vectors = self._memory.scalars, self._memory.vectors
        products, refusals = scalars.get("last_products", 0), scalars.get("refusals", 0)
        in_use = "equilibration" in vectors
        glance = products >= _GLANCE_AFTER and not scalars.get("glanced")
        # Each disappointment makes the next try wait for a costlier step.
        due = products >= _ESTIMATE_AFTER * 3**refusals
        if not (glance or due or (in_use and curvature.has_diagonal)):
            return vectors.get("equilibration")
        scalars["glanced"] = True
        vectors.pop("equilibration", None)
        weights = inverse_row_norms(curvature, only_if_uneven=not (due or in_use))
        if weights is not None:
            vectors["equilibration"] = weights
        elif due or in_use:
            scalars["refusals"] = refusals + 1
        return weights

    def review(self, problem: Quadratic, went_well: bool) -> None:
        """Take in how a step went. Estimates are made only where the model is proving reliable."""
        scalars, vectors = self._memory.scalars, self._memory.vectors
        products = problem.curvature.products
        cost = products / max(-math.log10(problem.effort.tolerance), 0.3)
        scalars["last_products"] = products if went_well else 0
        if "equilibration" not in vectors:
            scalars["plain_cost"] = cost
        elif not went_well or cost > 2 * scalars.get("plain_cost", math.inf):
            del vectors["equilibration"]
            scalars["last_products"] = 0
            scalars["refusals"] = scalars.get("refusals", 0) + 0.5
