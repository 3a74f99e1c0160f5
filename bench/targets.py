"""Which speed and memory targets were met. A miss is a finding, so it fails no test."""

import re

from . import store

MET, MISSED, NOT_JUDGED = "met", "MISSED", "not judged"


class Ledger:
    """The verdicts of one sitting, by the test that gave them."""

    def __init__(self) -> None:
        self.current_test = ""
        self.verdicts: dict[str, list[tuple[str, str]]] = {}

    def record(self, verdict: str, measured: str) -> None:
        verdicts = self.verdicts.setdefault(self.current_test, [])
        verdicts.append((verdict, measured))
        key = re.sub(r"\W+", "-", self.current_test)
        store.save("targets", key, test=self.current_test, verdicts=verdicts)

    @classmethod
    def stored(cls) -> "Ledger":
        ledger = cls()
        for record in store.load("targets").values():
            ledger.verdicts[record["test"]] = record["verdicts"]
        return ledger

    def summary(self) -> str:
        """A line for each target, with the misses last, where they will be seen."""
        lines: dict[str, list[str]] = {NOT_JUDGED: [], MET: [], MISSED: []}
        for test, verdicts in self.verdicts.items():
            for verdict, measured in verdicts:
                lines[verdict].append(f"- {verdict}: `{test}`: {measured}")
        totals = f"{len(lines[MET])} met, {len(lines[MISSED])} missed."
        if lines[NOT_JUDGED]:
            totals += " Targets are judged only at the full size on the CPU."
        return "\n".join([*lines[NOT_JUDGED], *lines[MET], *lines[MISSED], "", totals])
