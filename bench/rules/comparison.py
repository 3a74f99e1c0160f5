"""What has changed between two runs of a suite."""

from statistics import geometric_mean
from typing import NamedTuple

from ..markdown import table
from .running import Scores


class Change(NamedTuple):
    lost: list[str]
    gained: list[str]
    # Calls after over calls before, for each problem that both solve.
    ratios: dict[str, float]


def change(before: Scores, after: Scores) -> Change:
    """Over the problems that both have run."""
    pairs = [(name, before[name], after[name]) for name in before if name in after]
    return Change(
        lost=[name for name, old, new in pairs if old.solved and not new.solved],
        gained=[name for name, old, new in pairs if new.solved and not old.solved],
        ratios={
            name: new.calls / old.calls for name, old, new in pairs if old.solved and new.solved
        },
    )


def _cells(found: Change) -> list[str]:
    ratios = found.ratios
    differing = sorted((name for name in ratios if ratios[name] != 1), key=ratios.__getitem__)
    extremes = dict.fromkeys(differing[:1] + differing[-1:])
    return [
        f"{len(found.gained) - len(found.lost):+d}",
        f"{geometric_mean(ratios.values()):.3f}" if ratios else "",
        str(len(differing)),
        ", ".join(f"{name} {ratios[name]:.2f}" for name in extremes),
        " ".join(found.lost),
        " ".join(found.gained),
    ]


def markdown(title: str, before: Scores, variants: dict[str, Scores]) -> str:
    """A row for each variant: the change in problems solved, and the mean ratio of calls."""
    solved = sum(score.solved for score in before.values())
    parts = [f"## {title}: {solved} of {len(before)} solved"]
    if variants:
        header = ["", "solved", "calls", "differ", "extremes", "lost", "gained"]
        rows = [[label, *_cells(change(before, after))] for label, after in variants.items()]
        parts.append(table(header, rows))
    if left_out := [name for name in before if any(name not in v for v in variants.values())]:
        parts.append(f"Not run again: {' '.join(left_out)}")
    return "\n\n".join(parts) + "\n"
