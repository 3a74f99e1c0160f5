"""Compiles CUDA source for the host, and runs its kernels under the checks of runtime.cpp."""

import ctypes
import functools
import hashlib
import itertools
import shutil
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.support import unavailable

_HERE = Path(__file__).parent
_BUILDS = _HERE.parents[2] / "build" / "emulator"
_FLAGS = ("-std=c++17", "-O1", "-fPIC", "-fvisibility=hidden", "-fno-strict-aliasing")
# Control-flow protection forbids a jump to another stack.
_RUNTIME_FLAGS = ("-O2", "-fcf-protection=none")
_KERNEL_FLAGS = ("-fsanitize=thread,alignment", "-ffp-contract=off", "-include", "cuda_on_host.h")
_TABLE = """
const emulator::Kernel emulator::kernels[] = {
    TRGPU_OPERATIONS(EMULATOR_KERNEL) TRGPU_MATRIX_OPERATIONS(EMULATOR_KERNEL)
    TRGPU_MULTIGRID_OPERATIONS(EMULATOR_KERNEL) TRGPU_BAND_OPERATIONS(EMULATOR_KERNEL)
    EMULATOR_KERNEL(in_one_block, ) {}};
"""
_POINTEES = {"F": ["float32"], "D": ["float64"], "V": ["int32", "float32", "float64"]}
_seeds = itertools.count()


class KernelFault(RuntimeError):
    """A kernel did what is an error, or undefined, on a GPU."""


class CompileError(Exception):
    pass


class _Launch(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_uint) for name in ("kernel", "blocks", "first_block", "threads", "seed")),
        ("extent_count", ctypes.c_uint),
        ("arguments", ctypes.c_char_p),
        ("extents", ctypes.c_char_p),
    )


class Window:
    """A pointer to a vast array of which only the part from ``start`` on, ``array``, exists."""

    def __init__(self, array, start=0):
        self.array = array
        self.begin = array.ctypes.data
        self.address = (self.begin - start * array.itemsize) % 2**64


class Kernel:
    def __init__(self, library, index):
        self._library, self._index = library, index
        self.name = library.kernel_name(index).decode()
        self.signature = library.kernel_signature(index).decode()

    def __call__(self, blocks, threads, arguments, first_block=0, pointed_at=()):
        """Run blocks ``first_block`` to ``blocks``, in another thread order each time. They may
        also touch the arrays that an argument has ``pointed_at``."""
        if len(arguments) != len(self.signature):
            raise TypeError(f"{self.name} takes {len(self.signature)}, not {len(arguments)}")
        arguments = [Window(a) if isinstance(a, np.ndarray) else a for a in arguments]
        words = b"".join(map(self._pack, self.signature, arguments))
        windows = [a for a in arguments if isinstance(a, Window)] + [*map(Window, pointed_at)]
        extents = b"".join(struct.pack("QQ", w.begin, w.begin + w.array.nbytes) for w in windows)
        launch = _Launch(
            self._index, blocks, first_block, threads, next(_seeds), len(windows), words, extents
        )
        if fault := self._library.run_grid(ctypes.byref(launch)):
            raise KernelFault(f"{self.name}: {fault.decode()}")

    def _pack(self, letter, argument):
        """CuPy passes any bytes that it is given. This passes only those that the kernel means."""
        if letter in _POINTEES and argument is None:
            return bytes(8)
        if letter in _POINTEES and isinstance(argument, Window):
            if argument.array.dtype in _POINTEES[letter] and argument.array.flags.c_contiguous:
                return struct.pack("Q", argument.address)
        elif type(argument) in {"q": (int, np.int64), "d": (float, np.float64)}.get(letter, ()):
            return struct.pack(letter, argument)
        raise TypeError(f"{self.name} cannot take {argument!r} for a parameter of type {letter}")


def find_compiler():
    compiler = shutil.which("g++")
    if compiler is None or sys.platform != "linux":
        unavailable("the CUDA emulator needs g++ on Linux")
    return compiler


@functools.cache
def load_kernels(source, options):
    """The kernels of ``source`` by name, given the options that NVRTC would get."""
    definitions = [option for option in options if option.startswith("-D")]
    runtime = _build((_HERE / "runtime.cpp").read_text(), ["-c", *_RUNTIME_FLAGS], ".o")
    kernels = _build(source + _TABLE, ["-c", *_KERNEL_FLAGS, *definitions], ".o")
    path = _build("", ["-shared", "-Wl,--no-undefined", str(runtime), str(kernels)], ".so")
    # PyDLL keeps the GIL, so launches from several threads take turns at the one set of fibers.
    library = ctypes.PyDLL(str(path))
    for function in (library.kernel_name, library.kernel_signature, library.run_grid):
        function.restype = ctypes.c_char_p
    indices = itertools.takewhile(library.kernel_name, itertools.count())
    return {kernel.name: kernel for kernel in (Kernel(library, index) for index in indices)}


def _build(source, flags, suffix):
    """Compile once for each distinct input: results are kept, under a hash of it."""
    command = [find_compiler(), *_FLAGS, f"-I{_HERE}", *flags]
    inputs = repr((command, source, (_HERE / "cuda_on_host.h").read_text()))
    target = _BUILDS / (hashlib.sha256(inputs.encode()).hexdigest()[:24] + suffix)
    if not target.exists():
        _BUILDS.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=_BUILDS) as scratch:
            output = Path(scratch) / target.name
            command += ["-x", "c++", "-", "-o", str(output)]
            done = subprocess.run(command, input=source, capture_output=True, encoding="utf-8")
            if done.returncode:
                raise CompileError(done.stderr)
            # Atomic, since parallel test workers build the same things.
            output.replace(target)
    return target
