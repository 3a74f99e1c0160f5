"""A file of baseline scores, by suite and then by problem."""

import json
from pathlib import Path

from .running import Scores
from .suites import Score


def load(file: Path) -> dict[str, Scores]:
    return {
        suite: {name: Score(**fields) for name, fields in scores.items()}
        for suite, scores in json.loads(file.read_text()).items()
    }


def save(file: Path, suite: str, scores: Scores) -> None:
    """Store one suite's scores, and keep those of any others in the file."""
    suites = json.loads(file.read_text()) if file.exists() else {}
    suites[suite] = {name: score._asdict() for name, score in scores.items()}
    file.write_text(json.dumps(suites, indent=1) + "\n")
