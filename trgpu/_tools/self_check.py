"""Lists the devices, checks every kernel on each, and solves a million variables on each."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy

from .._backends import cpu
from .._backends.array import ArrayBackend
from .._backends.devices import available_devices, make_backend, namespace
from .._backends.operations import SIGNATURES
from .._backends.row_operations import ROW_SIGNATURES
from .._backends.verify import mismatches
from .._backends.verify_rows import row_mismatches

_SIZE = 1_000_000
# Beside the edges of a SIMD lane, a warp and a block, and long enough for several threads.
_KERNEL_SIZES = (1, 33, 1025, 300_007)


def main(minimize: Callable[..., Any], argv: list[str] | None = None) -> int:
    argparse.ArgumentParser(prog="python -m trgpu", description=__doc__).parse_args(argv)
    from .. import __version__

    devices, no_gpu = available_devices()
    print(f"trgpu {__version__}, NumPy {np.__version__}, SciPy {scipy.__version__}")
    print(f"devices: {', '.join(devices)}")
    if no_gpu:
        print(f"no GPU: {no_gpu}")
    checks = (_check_kernels, partial(_check_solve, minimize))
    outcomes = [check(device) for device in devices for check in checks]
    print("All checks passed." if all(outcomes) else "A check FAILED.")
    return 0 if all(outcomes) else 1


def _check_kernels(device: str) -> bool:
    passed = True
    for dtype in (np.float64, np.float32):
        backend = make_backend(device, 1, dtype)
        label = f"{device}: {backend.dtype.name} kernels"
        if backend.kernels == "fused":
            with backend.activate():
                wrong = mismatches(backend, ArrayBackend(1, dtype), _KERNEL_SIZES)
                wrong += row_mismatches(backend)
            verdict = f"all {len(SIGNATURES) + len(ROW_SIGNATURES)} match array code"
            print(f"{label}: {'MISMATCH in ' + ', '.join(wrong) if wrong else verdict}")
            passed = passed and not wrong
        elif device == "cpu":
            print(
                f"{label}: not built, so slower array code runs. To build them, install trgpu "
                "again with a C++17 compiler at hand, and run it from outside its source folder."
            )
        else:
            print(f"{label}: FAILED to compile or to pass their check; array code runs")
            passed = False
    return passed


def _f(x: Any, stiffness: Any, target: Any) -> Any:
    return (stiffness * namespace(x).cosh(x - target)).sum()


def _grad(x: Any, stiffness: Any, target: Any) -> Any:
    return stiffness * namespace(x).sinh(x - target)


def _hvp(x: Any, v: Any, stiffness: Any, target: Any) -> Any:
    return stiffness * namespace(x).cosh(x - target) * v


def _check_solve(minimize: Callable[..., Any], device: str) -> bool:
    stiffness, target = np.linspace(1, 10, _SIZE), np.cos(np.arange(_SIZE))
    began = time.perf_counter()
    result = minimize(
        _f, _grad, _hvp, np.zeros(_SIZE), args=(stiffness, target), device=device, rtol=1e-9
    )
    seconds = time.perf_counter() - began
    error = float(abs(result.x - target).max())
    passed = result.success and error < 1e-5
    kernels = f"{result.kernels} kernels"
    if device == "cpu" and cpu.extension:
        kernels += f", {cpu.extension.instruction_set()}, threads: {cpu.thread_limit()}"
    print(
        f"{device}: {_SIZE:,} variables {'solved' if passed else 'NOT SOLVED'} in {seconds:.2f} s, "
        f"{result.nit} iterations, {result.nhev} products, largest error {error:.0e} ({kernels})"
    )
    return passed
