"""Where a run's preconditioner comes from: the user, a quasi-Newton model, or what is learned."""

from functools import partial

from .._backends.base import Vector
from .._problems.callables import UserFunction, as_vector
from .._problems.curvature import Curvature
from .._problems.point import Point
from .._problems.problem import Problem
from .diagonal import Diagonal
from .interface import SetUp
from .operator import Operator
from .selection import Selector


class Preconditioning:
    """``precond`` is the user's. Without it, one is learned if ``may_learn``."""

    def __init__(
        self,
        problem: Problem,
        precond: UserFunction | None,
        selectors: list[Selector],
        may_learn: bool,
    ) -> None:
        self._problem, self.precond, self.selector = problem, precond, selectors[0]
        # A system of equations has a second, for J itself.
        self.selectors = selectors
        self.may_learn = may_learn and precond is None
        # Other MPI ranks could not know that this one had run out.
        self._may_give_back = may_learn and not problem.backend.distributed
        self.has_given_all_back = False

    def give_back(self) -> bool:
        """Memory has run out. Do without the Lanczos basis and the pairs, and the next time without
        all that was learned. False if that has been done already."""
        if self.has_given_all_back or not self._may_give_back:
            return False
        if self.selector.is_short_of_memory:
            self.may_learn, self.has_given_all_back = False, True
        for selector in self.selectors:
            selector.is_short_of_memory = True
            (selector if self.has_given_all_back else selector.pairs).forget()
        return True

    @property
    def name(self) -> str | None:
        """That of the last one used."""
        return "precond" if self.precond else self.selector.state.last_used or None

    def learns(self, B: Curvature) -> bool:
        return self.may_learn and B.inverse is None and not B.is_dense

    def at(self, point: Point, B: Curvature) -> SetUp:
        if self.precond is not None:
            return partial(Operator, partial(self._apply, self.precond, point.shaped), "precond")
        if B.inverse is not None:
            return partial(Operator, B.inverse, B.source, gain=1.0)
        return self.selector.set_up if self.may_learn and not B.is_dense else Diagonal

    def _apply(self, precond: UserFunction, x: Vector, r: Vector) -> Vector:
        shape = self._problem.shape
        return as_vector(precond(x, r.reshape(shape)), "precond", shape, self._problem.backend)
