"""Measurements of time, memory and bandwidth at one size."""

import math
import multiprocessing
import resource
import sys
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from trgpu._backends.cpu import cpu_backend
from trgpu._backends.operations import SIGNATURES
from trgpu._backends.own_type import SUFFIX
from trgpu._backends.verify import sample_arguments

from .meter import Run
from .problems.base import Problem, namespace
from .problems.separable import quartic_springs
from .solvers import solve, synchroniser, tolerance_of

# From this size a run is long enough to be timed once, and to hide the cost of tracing memory.
_LARGE = 10**7
_SAMPLE_LENGTH = 1 << 14


def typical_run(solver: str, problem: Problem) -> Run:
    """The run with the median own time, of as many as the size makes cheap."""
    n, tolerance = problem.x0.size, tolerance_of(problem)
    runs = [solve(solver, problem, tolerance) for _ in range(min(9, math.ceil(3e6 / n)))]
    return sorted(runs, key=lambda run: run.own_seconds_per_product)[len(runs) // 2]


def best_seconds(action: Callable[[], Any], n: int, wait: Callable[[], Any] = lambda: 0) -> float:
    """The least time for a pass over n elements. Short passes are timed in batches."""
    batch, best = max(1, min(200, 10**6 // n)), math.inf
    for _ in range(2 if n > _LARGE else 5):
        wait()
        began = perf_counter()
        for _ in range(batch):
            action()
        wait()
        best = min(best, (perf_counter() - began) / batch)
    return best


def copy_seconds(source: Any) -> float:
    """The time of a plain copy into memory that is already mapped."""
    copy = partial(namespace(source).copyto, source.copy(), source)
    return best_seconds(copy, source.size, synchroniser(source))


def peak_resident_bytes() -> int:
    # On Linux getrusage reports the parent's peak if that was higher.
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def _measure_solver(method: str, n: int, dtype: str, device: str) -> dict[str, Any]:
    warm_up = quartic_springs(min(n, 10**4), device, dtype)
    solve(method, warm_up, tolerance_of(warm_up))
    problem = quartic_springs(n, device, dtype)
    copy, tolerance = copy_seconds(problem.x0), tolerance_of(problem)
    tracemalloc.start()
    run = solve(method, problem, tolerance)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {
        "method": method,
        "n": n,
        "dtype": dtype,
        "run": asdict(run if n >= _LARGE else typical_run(method, problem)),
        "copy_seconds": copy,
        # Only the host's memory is traced.
        "peak_vectors": peak / problem.x0.nbytes if run.device == "cpu" else None,
        "peak_resident_bytes": peak_resident_bytes(),
    }


def measure_solver(method: str, n: int, dtype: str, device: str) -> dict[str, Any]:
    """Time and peak memory in a new process. The vectors counted include the callables' results."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure_solver, method, n, dtype, device).result()


def kernel_bandwidths(n: int, dtype: str) -> dict[str, float]:
    """Bytes read and written a second by a plain copy, and by each of the CPU's kernels."""
    backend = cpu_backend(n, dtype)
    # Repeating a short sample is far quicker than drawing 1e8 random numbers.
    length = min(n, _SAMPLE_LENGTH)
    bandwidths = {"copy": 2 * n * backend.dtype.itemsize / copy_seconds(np.ones(n, dtype))}
    for name, signature in SIGNATURES.items():
        if name.endswith(SUFFIX):
            continue  # `run` turns to these by itself.
        samples, scalars = sample_arguments(name, length, np.dtype(dtype))
        vectors = tuple(np.tile(sample, math.ceil(n / length))[:n] for sample in samples)
        moved = sum(vector.nbytes for vector in vectors) + signature.updated * vectors[0].nbytes
        bandwidths[name] = moved / best_seconds(partial(backend.run, name, vectors, scalars), n)
        del vectors
    return bandwidths
