"""The shape and mask of the user's residual, which are fixed by its first evaluation."""

import math
from typing import Any

import numpy as np

from .._backends.base import Backend, Vector
from .callables import as_real_array


class ResidualLayout:
    may_be_empty = False

    def __init__(self, backend: Backend, name: str) -> None:
        self._backend, self._name = backend, name
        self.shape: tuple[int, ...] | None = None
        self.masked: np.ndarray | None = None
        # Whether there are as many residuals as variables, on every rank.
        self.is_square = False

    def vector_from(self, output: Any) -> Vector:
        backend = self._backend
        is_plain = type(output) is np.ndarray and backend.xp is np and self.masked is None
        if is_plain and output.shape == self.shape and output.dtype is backend.dtype:
            return output.ravel() if output.flags.aligned else backend.contiguous(output)
        mask = np.ma.getmaskarray(output).reshape(-1) if np.ma.is_masked(output) else None
        array = as_real_array(output, self._name, backend)
        if self.shape is None:
            count = sum(backend.gather(array.size - (0 if mask is None else int(mask.sum()))))
            if not (count or (self.may_be_empty and not array.size)):
                raise ValueError(f"{self._name} must return at least one value that is not masked")
            self.shape, self.masked = array.shape, None if mask is None else mask.copy()
            self.is_square = all(backend.gather(float(array.size == backend.size)))
        if array.shape != self.shape:
            raise ValueError(
                f"{self._name} must always return shape {self.shape}, as it did at first, "
                f"but returned shape {array.shape}"
            )
        if mask is not None or self.masked is not None:
            now, before = (np.False_ if m is None else m for m in (mask, self.masked))
            if (now & ~before).any():
                # NumPy masks invalid results. Leaving them out would make the step look good.
                array = array * math.nan
            elif (before & ~now).any():
                raise ValueError(
                    f"{self._name} must mask the same elements at every x, but has unmasked some "
                    "that it masked at x0. Start where all of the model is defined."
                )
        return backend.contiguous(array)
