"""Those who are shown each iteration."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._backends.base import Backend
from .result import State
from .run import Observer


@contextmanager
def observing(
    backend: Backend, callback: Callable[[State], Any] | None, progress: bool
) -> Iterator[list[Observer]]:
    """The observers of one solve, open for as long as it lasts."""
    yield [] if callback is None else [_stop_on_request(backend, callback)]


def _stop_on_request(backend: Backend, callback: Callable[[State], Any]) -> Observer:
    def observe(state: State) -> bool:
        try:
            answer = callback(state)
        except StopIteration:
            answer = True
        # Only a truth value is a request: a callback may well end in a call that returns a count.
        is_flag = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
        return any(backend.gather(float(is_flag and bool(answer))))

    return observe
