"""Shows iterations to people: a live bar, and the log.

Under MPI only one rank reports, so nothing here may make a collective call or read a vector.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from .._interop.extras import import_extra
from .._loop.result import State
from .._loop.run import Observer

LOGGER = logging.getLogger("trgpu")


def log_iteration(state: State) -> bool:
    LOGGER.info(
        "iteration %d: %s%s", state.nit, _summary(state), "" if state.accepted else " (rejected)"
    )
    return False


@contextmanager
def progress_bar(visible: bool) -> Iterator[Observer]:
    tqdm = import_extra("tqdm.auto", "progress=True", "progress").tqdm
    # Iterations differ greatly in cost, so tqdm must not learn to skip them.
    layout = "iteration {n_fmt}{postfix} [{elapsed}]"
    with tqdm(bar_format=layout, miniters=1, disable=not visible) as bar:

        def show(state: State) -> bool:
            bar.set_postfix_str(_summary(state), refresh=False)
            bar.update(state.nit - bar.n)
            return False

        yield show


def _summary(state: State) -> str:
    return (
        f"f={state.objective:.8g}, |g|={state.grad_norm:.2e}, "
        f"radius={state.radius:.2e}, products={state.nhev}"
    )
