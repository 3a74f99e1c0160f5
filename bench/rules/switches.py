"""How each rule is switched off. No other benchmark reaches inside the library."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any
from unittest.mock import patch

from trgpu._loop import refinement
from trgpu._loop.recovery import Recovery

# While one of these is entered, its rule is off. Each is entered many times.
SWITCHES: dict[str, AbstractContextManager[Any]] = {
    "extension": patch.object(refinement, "extended", lambda model, point, *rest: rest[:2]),
    "fresh-start": patch.object(Recovery, "start_afresh", lambda *arguments: False),
}


def _watch_fresh_start(fired: Callable[[], None]) -> AbstractContextManager[Any]:
    original = Recovery.start_afresh

    def start_afresh(*arguments: Any) -> bool:
        if started := original(*arguments):
            fired()
        return started

    return patch.object(Recovery, "start_afresh", start_afresh)


# Optional: each changes nothing, but calls ``fired`` whenever its rule acts. A problem on which the
# rule never acts is then not run again without it.
WITNESSES: dict[str, Callable[[Callable[[], None]], AbstractContextManager[Any]]] = {
    "fresh-start": _watch_fresh_start,
}
