"""Time, memory and bandwidth from a thousandth of the full size to a hundred times it."""

import os
from collections.abc import Callable
from dataclasses import asdict
from functools import cache
from typing import Any

import numpy as np
import pytest

from trgpu import TrustRegion
from trgpu._backends.cpu import cpu_backend

from . import store
from .meter import Run
from .problems.separable import quartic_springs
from .scaling import kernel_bandwidths, measure_solver, typical_run
from .settings import Settings

# Sizes are named by their power of ten at the full size.
POWERS = range(3, 9)
every_dtype = pytest.mark.parametrize("dtype", ["float32", "float64"])
every_size = pytest.mark.parametrize("power", POWERS, ids="1e{}".format)


def size_at(power: int, settings: Settings, dtype: str, vectors: int) -> int:
    n = settings.size * 10**power // 10**6
    if n < 10**3:
        pytest.skip("below the smallest size studied")
    if vectors * n * np.dtype(dtype).itemsize > store.memory_bytes():
        pytest.skip("too large for this machine's memory")
    return n


@cache
def measured(method: str, power: int, dtype: str, settings: Settings) -> dict[str, Any]:
    n = size_at(power, settings, dtype, vectors=20)
    record = measure_solver(method, n, dtype, settings.device)
    store.save("scaling", f"{method}-{dtype}-{n}", **record)
    return record


@every_dtype
@every_size
def test_solve(power: int, dtype: str, settings: Settings, once: Callable[..., Any]) -> None:
    settings.finished(Run(**once(measured, "auto", power, dtype, settings)["run"]))


@every_dtype
def test_own_time_grows_as_a_copy_does_to_1e8(dtype: str, settings: Settings) -> None:
    def in_copies(power: int) -> float:
        record = measured("auto", power, dtype, settings)
        return Run(**record["run"]).own_seconds_per_product / record["copy_seconds"]

    growth = in_copies(8) / in_copies(7)
    settings.require(
        growth <= 1.5, f"growth {growth:.2f} times as fast as a copy's; the target is 1.5"
    )


def test_float64_fits_in_16_gb_at_1e8(settings: Settings) -> None:
    peak = measured("auto", 8, "float64", settings)["peak_resident_bytes"]
    settings.require(peak <= 16e9, f"a peak of {peak / 1e9:.2f} GB")


@pytest.mark.parametrize(
    ("method", "vectors", "extra_bytes"),
    [("steihaug", 10, 0), ("auto", 14, TrustRegion().lanczos_memory)],
)
def test_vectors_held(method: str, vectors: int, extra_bytes: float, settings: Settings) -> None:
    record = measured(method, 6, "float64", settings)
    peak = record["peak_vectors"]
    if peak is None:
        pytest.skip("device memory is not traced")
    # Python's small objects are traced too, and come to a small fraction of a vector.
    allowed = vectors + extra_bytes / (8 * record["n"])
    settings.require(
        round(peak, 1) <= allowed, f"a peak of {peak:.2f} vectors; the target is {allowed:.0f}"
    )


@every_dtype
@every_size
def test_bandwidth(power: int, dtype: str, settings: Settings, once: Callable[..., Any]) -> None:
    if settings.device != "cpu":
        pytest.skip("this study is of the CPU's kernels")
    n = size_at(power, settings, dtype, vectors=10)
    assert cpu_backend(n, dtype).kernels == "fused"
    bandwidths = once(kernel_bandwidths, n, dtype)
    store.save("bandwidth", f"{dtype}-{n}", n=n, dtype=dtype, bytes_per_second=bandwidths)


@pytest.mark.parametrize("power", POWERS[1:-1], ids="1e{}".format)
def test_threads(
    power: int, settings: Settings, once: Callable[..., Any], monkeypatch: pytest.MonkeyPatch
) -> None:
    if settings.device != "cpu" or (os.cpu_count() or 1) < 2:
        pytest.skip("this study needs two CPU cores")
    problem = quartic_springs(size_at(power, settings, "float64", vectors=20))

    def on(threads: str) -> Run:
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        return typical_run("auto", problem)

    one, two = once(lambda: (on("1"), on("2")))
    n = problem.x0.size
    store.save("threads", str(n), n=n, runs={"1": asdict(one), "2": asdict(two)})
    settings.finished(one)
    assert (one.products, one.grad_norm) == (two.products, two.grad_norm)
