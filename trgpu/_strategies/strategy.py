"""The interface between the loop and a method.

A run has a short list of strategies, the most special first, and takes the first proposal. The last
in the list always makes one.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping

from .._problems.point import Point
from .._subproblems.context import Context
from .._subproblems.proposal import Move, Proposal


class Strategy(ABC):
    # What a result reports as its method.
    name = ""

    def __init__(self, context: Context) -> None:
        self._context, self._problem = context, context.problem

    @abstractmethod
    def propose(self, point: Point, radius: float) -> Proposal | None:
        """Solve the subproblem at ``point``, unless the problem is not of its kind there.

        A ``radius`` of zero asks it to choose the first.
        """

    def accepted(self, move: Move) -> None:  # noqa: B027
        """Learn from a step, whoever proposed it."""

    def rejected(self, proposal: Proposal) -> bool:
        """All the steps of its ``proposal`` have failed. True if there is another kind to try."""
        return False

    def begin(self, parts: Mapping[str, object]) -> None:  # noqa: B027
        """The run is to start. ``parts`` are all that it will learn."""

    def end(self) -> None:  # noqa: B027
        """The run has ended, and not by an error."""

    @abstractmethod
    def states(self) -> dict[str, object]:
        """What a checkpoint keeps, by name."""

    @property
    def is_reported(self) -> bool:
        """Whether the result is to name it, and its preconditioner."""
        return True

    @property
    def preconditioner_name(self) -> str | None:
        return self._context.preconditioning.name
