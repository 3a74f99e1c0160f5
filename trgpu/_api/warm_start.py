"""``trgpu.WarmStart``"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._backends.base import Backend
from .._strategies.recall import Memory


class WarmStart:
    """What one solve has learned of the Hessian, for the next solve of a similar problem.

    Pass one object as ``warm_start`` to each solve of a sequence, such as the steps of an implicit
    integrator or the points of a regularisation path. It carries the sparsity pattern, the
    preconditioner, the quasi-Newton pairs and the radius, but not x: choose each ``x0`` yourself.

    It changes what a solve costs, and never what success means. What does not suit a new problem is
    dropped. It serves one solve at a time, and one size, dtype and device. A copy or a pickle of it
    is empty.

    Examples
    --------
    >>> import numpy as np, trgpu
    >>> def step(u, old):  # The gradient for an implicit step of u' = u'' - u³.
    ...     return u - old + u**3 - 1e4 * np.diff(u, 2, prepend=0, append=0)
    >>> u, warm, calls = np.ones(2000), trgpu.WarmStart(), []
    >>> for _ in range(3):
    ...     result = trgpu.root(step, None, u, args=(u,), warm_start=warm)
    ...     u, calls = result.x, [*calls, result.nfev]
    >>> calls[2] < 0.8 * calls[0]
    True
    """

    def __init__(self) -> None:
        self._memory: Memory | None = None
        # The size, dtype and device of its first solve.
        self._space: tuple[int, str, str] | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return WarmStart, ()

    def __repr__(self) -> str:
        use = "unused" if self._space is None else "for {} {} variables on {}".format(*self._space)
        return f"<trgpu.WarmStart, {use}>"


WarmStart.__module__ = "trgpu"


def check_warm_start(given: Any) -> None:
    if given is not None and not isinstance(given, WarmStart):
        found = "the class itself" if given is WarmStart else type(given).__name__
        raise TypeError(f"warm_start must be a trgpu.WarmStart() or None, not {found}")


@contextmanager
def borrowed(warm_start: WarmStart, backend: Backend) -> Iterator[Memory]:
    """Its memory, which one solve may read and change."""
    space = backend.size, backend.dtype.name, backend.device
    for what, old, new in zip(
        ("size", "dtype", "device"), warm_start._space or space, space, strict=True
    ):
        if old != new:
            raise ValueError(
                f"warm_start was used with the {what} {old}, but this solve has {new}. "
                "Give it a new trgpu.WarmStart()."
            )
    if not warm_start._lock.acquire(blocking=False):
        raise ValueError("warm_start is in use by another solve. Give each a WarmStart of its own.")
    try:
        memory = warm_start._memory = warm_start._memory or Memory()
        warm_start._space = space
        memory.selectors = [each.for_another_solve(backend) for each in memory.selectors]
        try:
            yield memory
        finally:
            for selector in memory.selectors:
                selector.release_spare()
    except BaseException as error:
        # Ctrl-C may strike between any two statements, and the ranks at different ones.
        if backend.distributed or not isinstance(error, Exception):
            warm_start._memory = None
        raise
    finally:
        warm_start._lock.release()
