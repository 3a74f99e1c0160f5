"""What a warm start carries from one solve to the next, and the check that it still applies.

One product with a fixed random vector is B's signature. If that has changed much, the problem is
another one, and all is dropped but a sparsity pattern that one more product confirms.
"""

import math
from dataclasses import dataclass, field
from typing import Any

from .._backends.vector import Table
from .._checkpoint.snapshot import Parts, leaves
from .._preconditioners.selection import Selector
from .._problems.curvature import Curvature
from .._problems.equations import SquareJacobian
from .._problems.jacobians import Jacobian
from .._problems.point import Point
from .._subproblems.context import Context
from .._subproblems.proposal import Move
from .strategy import Strategy

_SEED = 30
# The cosine between two signatures of a B that is much the same, and of one that has not changed.
_ALIKE, _SAME = 0.9, 0.999
# The signature is taken again once the work, in products and steps, has doubled and grown by this.
_LEAST_WAIT = 60
# Besides the selectors: the quasi-Newton approximations, by their keys in a checkpoint.
_CARRIED = ("state.diagonal.", "state.secant.approximation.", "state.objective.secants.")


@dataclass
class Memory:
    # What the solve was: its front end, its method and its source of B.
    kind: tuple[object, ...] = ()
    # The first is for B. A system of equations has a second, for J.
    selectors: list[Selector] = field(default_factory=list)
    signature: Table | None = None
    # The longest step of the last solve.
    reach: float = 0.0
    values: dict[str, Any] = field(default_factory=dict)

    def begin_afresh(self, kind: tuple[object, ...], selectors: list[Selector]) -> None:
        vars(self).update(vars(Memory(kind, selectors)))


class Recall(Strategy):
    """It proposes nothing, but comes first and so prepares for the strategy that does."""

    def __init__(self, context: Context, memory: Memory, solves_equations: bool) -> None:
        super().__init__(context)
        self._memory, self._solves_equations = memory, solves_equations
        self._steps, self._due, self._reach = 0, 0, 0.0

    def propose(self, point: Point, radius: float) -> None:
        if (work := self._steps + self._problem.tally.products) < self._due:
            return
        is_first, self._due = not self._due, 2 * work + _LEAST_WAIT
        B, memory = self._operator(point), self._memory
        before, memory.signature = memory.signature, self._signature(B)
        if is_first and before is not None:
            self._recall(B, self._cosine(before, memory.signature))

    def accepted(self, move: Move) -> None:
        self._steps, self._reach = self._steps + 1, max(self._reach, move.step.length)

    def begin(self, parts: Parts) -> None:
        self._parts = parts

    def end(self) -> None:
        if self._due:
            self._memory.reach = self._reach
            self._memory.values = {
                key: getattr(part, each.name)
                for key, part, each in leaves(self._parts)
                if key.startswith(_CARRIED)
            }

    def states(self) -> dict[str, object]:
        return {}

    @property
    def is_reported(self) -> bool:
        return False

    def _recall(self, B: Curvature, cosine: float) -> None:
        memory = self._memory
        selector = memory.selectors[-1 if isinstance(B, SquareJacobian) else 0]
        has_pattern = selector.confirms_pattern(B, cosine <= _ALIKE) if cosine < _SAME else None
        if cosine > _ALIKE and has_pattern is not False:
            self._context.estimates.least_first_radius = 2 * memory.reach
            for key, part, each in leaves(self._parts):
                if key in memory.values and not self._steps:
                    setattr(part, each.name, memory.values[key])
            return
        for each_selector in memory.selectors:
            if has_pattern and each_selector is selector:
                selector.expire()
            else:
                each_selector.forget()

    def _operator(self, point: Point) -> Curvature:
        B = self._problem.measured_curvature(point)
        is_square = isinstance(B, Jacobian) and B.is_square and not B.is_dense
        return SquareJacobian(B) if self._solves_equations and is_square else B  # type: ignore[arg-type]

    def _signature(self, B: Curvature) -> Table:
        backend = B.backend
        product = B.times(backend.noise(backend.empty(), _SEED, signs=True))
        size = backend.norm(product)
        return (
            backend.sample(product) / size
            if 0 < size < math.inf
            else backend.sample(backend.zeros())
        )

    def _cosine(self, first: Table, second: Table) -> float:
        pairs = (first, second), (first, first), (second, second)
        ab, aa, bb = (sum(self._problem.backend.gather(float((a * b).sum()))) for a, b in pairs)
        return ab / math.sqrt(aa * bb) if aa * bb > 0 else 0.0
