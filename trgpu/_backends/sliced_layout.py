"""What the row operations share in array code: their register, and the layout of ``rows.h``.

Each operation takes the array namespace, the number of rows, the arrays and the scalars, and writes
in place. The headers document them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Array = Any
Formula = Callable[..., None]
SLICE = 8


class Register(dict[str, tuple[str, Formula]]):
    """Each operation's formula, with the type codes of its arrays as in its header."""

    def __call__(self, letters: str) -> Callable[[Formula], Formula]:
        def register(formula: Formula) -> Formula:
            self[formula.__name__] = letters, formula
            return formula

        return register


def slots_of(xp: Any, starts: Array, rows: Array) -> list[tuple[Array, Array]]:
    """For each k, the places of the k-th entries of ``rows``, and which of them have one."""
    begins, ends = starts[rows // SLICE] + rows % SLICE, starts[rows // SLICE + 1]
    places = (begins + k for k in range(0, int((starts[1:] - starts[:-1]).max()), SLICE))
    return [(xp.where(place < ends, place, begins), place < ends) for place in places]


def times(xp: Any, x: Array, starts: Array, columns: Array, values: Array) -> Array:
    total = xp.zeros(x.size, dtype="float32")
    for places, is_there in slots_of(xp, starts, xp.arange(x.size)):
        total += xp.where(is_there, values[places] * x[columns[places]], 0)
    return total


def clear(xp: Any, rows: int, starts: Array, columns: Array, values: Array) -> Array:
    """Fill the matrix with padding. Returns the indices of its diagonal entries."""
    slots = slots_of(xp, starts, xp.arange(rows))
    for places, _ in slots:
        columns[places], values[places] = xp.arange(rows), 0
    return slots[0][0]


def scrambled(xp: Any, z: Array) -> Array:
    word = np.uint32
    z = z.astype("uint32")
    z = (z ^ (z >> word(16))) * word(0x7FEB352D)
    z = (z ^ (z >> word(15))) * word(0x846CA68B)
    return (z ^ (z >> word(16))).astype("int64")
