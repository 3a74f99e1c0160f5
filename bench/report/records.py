"""The stored results, in the form that tables and plots both want."""

from typing import Any

from .. import store
from ..meter import Run
from ..problems import PROBLEMS

Record = dict[str, Any]


def records(study: str) -> list[Record]:
    """A study's measurements in order of size, with their runs as ``Run``."""
    found = [{"key": key, **record} for key, record in store.load(study).items()]
    for record in found:
        if "run" in record:
            record["run"] = Run(**record["run"])
        record["runs"] = {name: Run(**run) for name, run in record.get("runs", {}).items()}
    return sorted(found, key=lambda record: (record.get("dtype", ""), record.get("n", 0)))


def contests() -> dict[str, Record]:
    stored = {record["key"]: record for record in records("time-to-solution")}
    return {name: stored[name] for name in PROBLEMS if name in stored}


def contestants() -> list[str]:
    return list(dict.fromkeys(name for record in contests().values() for name in record["runs"]))
