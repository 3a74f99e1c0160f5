"""``cupy.RawModule``, over the emulator."""

from tests.cuda.emulator import load_kernels

from .array import operand
from .machine import machine


class RawModule:
    """Lazy, as CuPy's is: nothing is compiled until a function is asked for."""

    def __init__(self, *, code, options=()):
        if not isinstance(code, str) or not isinstance(options, tuple):
            raise TypeError("code must be a str, and options a tuple")
        self._code, self._options = code, options
        self._kernels = None

    def get_function(self, name):
        if self._kernels is None:
            machine().counters.compilations += 1
            self._kernels = load_kernels(self._code, self._options)
        return RawKernel(self._kernels[name])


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
