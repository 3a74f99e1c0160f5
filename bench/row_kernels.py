"""The speed of each preconditioner's kernels on a million rows, against a plain copy's.

A kernel's bytes are those of its arguments, each counted once. The passes are those of the finest
level of a real solve.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

from trgpu._backends.cpu import FusedCpuBackend

from .markdown import table
from .problems import build
from .solvers import solve, tolerance_of

PROBLEMS = ("rough-diffusion", "stiff-chain", "rosenbrock")
# These run at every apply or at every renewal. The others run once or twice in a solve.
REPEATED = (
    *("enter_cycle", "residual", "restrict", "correct", "leave_cycle"),
    *("enter_band", "leave_band", "solve_blocks"),
    *("seed_vector", "check_compressed", "pack_matrix", "merge_values", "weigh_rows"),
    *("pack_band", "factor_chunk"),
)


def seconds(work: Callable[[], Any], repeats: int = 9) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def largest_passes() -> dict[str, tuple[int, Callable[[], None]]]:
    """For each operation, its bytes and a function that repeats it."""
    found: dict[str, tuple[int, Callable[[], None]]] = {}
    run = FusedCpuBackend.run_rows

    def recorded(backend: Any, name: str, rows: int, arrays: Any, scalars: Any = ()) -> None:
        size = sum(array.nbytes for array in arrays)
        if name in REPEATED and size > found.get(name, (0,))[0]:
            found[name] = size, partial(run, backend, name, rows, arrays, scalars)
        run(backend, name, rows, arrays, scalars)

    with patch.object(FusedCpuBackend, "run_rows", recorded):
        for problem in map(build, PROBLEMS):
            solve("auto", problem, tolerance_of(problem))
    return found


def main() -> None:
    passes, source, target = largest_passes(), np.ones(4 * 10**6), np.ones(4 * 10**6)
    copying = 2 * source.nbytes / seconds(partial(np.copyto, target, source))
    rows = []
    for name in filter(passes.__contains__, REPEATED):
        size, work = passes[name]
        taken = seconds(work)
        rows.append(
            [name, f"{size / 1e6:.0f}", f"{1e3 * taken:.1f}", f"{size / taken / copying:.2f}"]
        )
    print(f"A copy on one thread moves {copying / 1e9:.1f} GB/s.\n")
    print(table(["kernel", "MB", "ms", "share of a copy's bandwidth"], rows))


if __name__ == "__main__":
    main()
