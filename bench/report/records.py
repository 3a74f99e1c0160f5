"""The stored results, in the form that tables and plots both want."""

from typing import Any

from .. import store
from ..meter import Run

Record = dict[str, Any]


def records(study: str) -> list[Record]:
    """A study's measurements in order of size, with their runs as ``Run``."""
    found = [{"key": key, **record} for key, record in store.load(study).items()]
    for record in found:
        if "run" in record:
            record["run"] = Run(**record["run"])
        record["runs"] = {name: Run(**run) for name, run in record.get("runs", {}).items()}
    return sorted(found, key=lambda record: (record.get("dtype", ""), record.get("n", 0)))
