"""Puts the stand-in in CuPy's place, so that ``device="cuda"`` runs the real GPU back end."""

import sys
from contextlib import contextmanager

from tests.cuda.emulator import find_compiler
from tests.cuda.standin import served
from tests.cuda.standin.machine import Machine, plug_in
from tests.cuda.standin.machine import machine as plugged_in_machine
from tests.cuda.standin.modules import build_modules
from tests.support import unavailable
from trgpu._backends import cuda, cuda_probe

# Kernels that have passed the back end's self-check stay valid from one emulated machine to the
# next, which spares each test the check.
_checked_kernels = {True: {}, False: {}}
# As on an H100.
MULTIPROCESSORS = 132


@contextmanager
def cupy_replaced_by(modules, checked_kernels=None):
    """Hide any CuPy behind ``modules``, and hide all that the package has learned of it."""
    hidden = _take_cupy_modules()
    sys.modules.update(modules)
    _forget_probes()
    checked_before = cuda._checked
    cuda._checked = {} if checked_kernels is None else checked_kernels
    try:
        yield
    finally:
        cuda._checked = checked_before
        _forget_probes()
        _take_cupy_modules()
        sys.modules.update(hidden)


@contextmanager
def emulated_machine(devices=1, multiprocessors=1, *, first_use=False):
    """Yield the `Machine`. With ``first_use``, the back end compiles and checks its kernels."""
    find_compiler()
    with _plugged_in(Machine(devices, multiprocessors), first_use) as machine:
        yield machine


@contextmanager
def quick_machine(devices=1):
    """GPUs of a realistic size, whose launches are served by the CPU's kernels."""
    if served.extension is None:
        unavailable("the fused CPU kernels were not built")
    with _plugged_in(Machine(devices, MULTIPROCESSORS, is_emulated=False), False) as machine:
        yield machine


@contextmanager
def _plugged_in(machine, first_use):
    previous = plug_in(machine)
    checked = None if first_use else _checked_kernels[machine.is_emulated]
    try:
        with cupy_replaced_by(build_modules(), checked):
            yield machine
    finally:
        plug_in(previous)


@contextmanager
def emulated_gpu():
    """Run on one emulated GPU, and yield its `Counters`."""
    with emulated_machine() as machine:
        yield machine.counters


def is_stand_in():
    return plugged_in_machine() is not None


def _take_cupy_modules():
    names = [name for name in sys.modules if name.partition(".")[0] in ("cupy", "cupyx")]
    return {name: sys.modules.pop(name) for name in names}


def _forget_probes():
    cuda_probe.find_gpus.cache_clear()
    cuda_probe._compute_once.cache_clear()
