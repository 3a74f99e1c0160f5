"""Loads a file of switches, and applies them."""

import runpy
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from pathlib import Path

DEFAULT_FILE = Path(__file__).with_name("switches.py")


class Switchboard:
    """A configuration is the name of a rule to switch off, or several names joined by "+"."""

    def __init__(self, file: Path) -> None:
        found = runpy.run_path(str(file))
        self._switches, self._witnesses = found["SWITCHES"], found.get("WITNESSES", {})
        self.rules: list[str] = list(self._switches)

    @contextmanager
    def off(self, configuration: str) -> Iterator[None]:
        with ExitStack() as stack:
            for rule in configuration.split("+"):
                stack.enter_context(self._switches[rule])
            yield

    @contextmanager
    def watching(self) -> Iterator[set[str]]:
        """The rules that may have acted: those with no witness, and those seen to fire."""
        active = set(self._switches) - set(self._witnesses)
        with ExitStack() as stack:
            for rule, witness in self._witnesses.items():
                stack.enter_context(witness(partial(active.add, rule)))
            yield active


@cache
def switchboard(file: Path) -> Switchboard:
    return Switchboard(file)
