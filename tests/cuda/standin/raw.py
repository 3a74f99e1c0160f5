"""``cupy.RawModule``, over the emulator or the CPU's kernels."""

import functools

from tests.cuda.emulator import load_kernels

from .array import operand
from .machine import machine
from .served import serve


class RawModule:
    """Lazy, as CuPy's is: nothing is compiled until a function is asked for."""

    def __init__(self, *, code, options=()):
        if not isinstance(code, str) or not isinstance(options, tuple):
            raise TypeError("code must be a str, and options a tuple")
        self._code, self._options = code, options
        self._is_compiled = False

    def get_function(self, name):
        machine().counters.compilations += not self._is_compiled
        self._is_compiled = True
        if machine().is_emulated:
            return RawKernel(load_kernels(self._code, self._options)[name])
        return RawKernel(functools.partial(serve, name.removeprefix("trgpu_"), self._options))


class RawKernel:
    def __init__(self, kernel):
        self._kernel = kernel

    def __call__(self, grid, block, args):
        if not all(type(part) is tuple for part in (grid, block, args)):
            raise TypeError("grid, block and args must be tuples")
        (blocks,), (threads,) = grid, block
        if blocks < 1:
            raise ValueError("CuPy would launch one block for a grid of none")
        arguments = [self._unwrap(argument) for argument in args]
        machine().counters.launches += 1
        machine().enqueue()
        self._kernel(blocks, threads, arguments)

    @staticmethod
    def _unwrap(argument):
        return None if argument is None else operand(argument)
