"""Runs solves that were written for NumPy on the stand-in: only the callables see host arrays."""

from contextlib import contextmanager
from unittest import mock

from tests.cuda.emulated import quick_machine
from tests.cuda.standin.array import ndarray
from trgpu._api import assembly, subproblem
from trgpu._interop import door
from trgpu._models.callables import Guard


@contextmanager
def mirrored():
    invoke, backend_for = Guard._invoke, door.backend_for

    def on_host(self, function, arrays):
        def call(*given):
            return function(*(a._host if isinstance(a, ndarray) else a for a in given))

        return invoke(self, call, arrays)

    def on_gpu(variables, device):
        return backend_for(variables, "cuda" if device in (None, "cpu") else device)

    with (
        quick_machine(),
        mock.patch.object(Guard, "_invoke", on_host),
        mock.patch.object(assembly, "backend_for", on_gpu),
        mock.patch.object(subproblem, "backend_for", on_gpu),
        mock.patch.object(door.Door, "_moved_args", property(lambda self: self._args)),
    ):
        yield
