"""How sizes, times, counts and sections are written."""

from ..markdown import table
from ..meter import Run


def size(n: int) -> str:
    mantissa, exponent = f"{n:.1e}".split("e")
    return f"{mantissa.removesuffix('.0')}e{int(exponent)}"


def duration(seconds: float) -> str:
    for unit, factor in (("µs", 1e6), ("ms", 1e3)):
        if seconds * factor < 999.5:
            return f"{seconds * factor:.3g} {unit}"
    return f"{seconds:.3g} s"


def time_taken(run: Run) -> str:
    return duration(run.seconds) if run.solved else f"> {duration(run.seconds)} ({run.outcome})"


def section(title: str, header: list[str], rows: list[list[object]], note: str = "") -> str:
    parts = [f"## {title}", note, table(header, rows)]
    return "\n\n".join(filter(None, parts)) if rows else ""


def calls(run: Run) -> str:
    return f"{run.values} / {run.gradients} / {run.products}"
