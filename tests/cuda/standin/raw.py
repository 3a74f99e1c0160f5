"""``cupy.RawModule``, over the emulator or the CPU's kernels."""

import functools

from tests.cuda.emulator import load_kernels

from .array import operand
from .machine import machine
from .served import listed_passes, serve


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
            kernel = load_kernels(self._code, self._options)[name]
            if name == "trgpu_in_one_block":
                return RawKernel(functools.partial(_with_listed_arrays, kernel))
            return RawKernel(kernel)
        return RawKernel(functools.partial(serve, name.removeprefix("trgpu_"), self._options))


def _with_listed_arrays(kernel, blocks, threads, arguments):
    arrays = [array for each in listed_passes(*arguments) for array in each.arrays]
    kernel(blocks, threads, arguments, pointed_at=arrays)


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
