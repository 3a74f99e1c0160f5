"""Those who are shown each iteration."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from .._backends.base import Backend
from .._loop.result import State
from .._loop.run import Observer
from .._tools.progress import LOGGER, log_iteration, progress_bar


@contextmanager
def observing(
    backend: Backend, callback: Callable[[State], Any] | None, progress: bool
) -> Iterator[list[Observer]]:
    """The observers of one solve, open for as long as it lasts."""
    observers: list[Observer] = []
    reports = backend.rank == 0
    with ExitStack() as stack:
        if progress:
            # Every rank opens the bar, so that all fail alike if tqdm is missing.
            observers.append(stack.enter_context(progress_bar(visible=reports)))
        if reports and LOGGER.isEnabledFor(logging.INFO):
            observers.append(log_iteration)
        if callback is not None:
            observers.append(_stop_on_request(backend, callback))
        yield observers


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
