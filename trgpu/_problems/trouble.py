"""The exceptions that the loop handles, and that a user never sees."""

import re

# PyTorch, JAX and CUDA's libraries have no common class for it.
_OUT_OF_MEMORY = re.compile(r"out of memory|RESOURCE_EXHAUSTED|ALLOC_FAILED|allocate memory", re.I)


def is_out_of_memory(error: Exception) -> bool:
    is_said = isinstance(error, RuntimeError) and _OUT_OF_MEMORY.search(str(error))
    return isinstance(error, MemoryError) or bool(is_said)


class NumericalTrouble(Exception):
    """A callable gave something that no step can be built from. The loop makes it a status."""

    def __init__(self, culprit: str, fault: str | None = None) -> None:
        super().__init__(f"{culprit} {fault or 'returned NaN or infinity'}")
        self.culprit = culprit
        self.is_non_finite = fault is None


class Breakdown(NumericalTrouble):
    """A learned preconditioner is singular or indefinite. The run goes on without it."""

    def __init__(self) -> None:
        super().__init__("the learned preconditioner")


class MissingDerivative(NotImplementedError):
    """Automatic differentiation cannot give a product. Its text names the operation."""


class LimitReached(Exception):
    """``max_calls`` or ``max_time`` forbids a call. The run ends at its last accepted point."""

    def __init__(self, is_time: bool) -> None:
        super().__init__()
        self.is_time = is_time
