"""A run's state as a tree of dataclasses, and the walks that copy, list and restore it.

Leaves are numbers, strings, host arrays, vectors and tuples of vectors. Arrays are replaced and
never changed in place, so a copy of the tree is a snapshot.
"""

from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from itertools import count, takewhile
from typing import Any, NamedTuple, get_args

import numpy as np

from .._backends.base import Backend, Vector

HISTORY_DTYPE = np.dtype(
    [
        ("nit", "i8"),
        ("fun", "f8"),
        ("grad_norm", "f8"),
        ("radius", "f8"),
        ("step_norm", "f8"),
        ("ratio", "f8"),
        ("accepted", "?"),
        ("nfev", "i8"),
        ("njev", "i8"),
        ("nhev", "i8"),
    ]
)


class Snapshot(NamedTuple):
    """A run as it arrives at a point: enough to take the same iterates from there on."""

    x: Vector
    value: float
    nit: int
    state: Any
    counts: tuple[int, ...]
    # Rows of HISTORY_DTYPE. The list goes on growing; the first nit + 1 belong here.
    history: list[tuple[float, ...]]


def copied(state: Any) -> Any:
    parts = {name: copied(part) for name, part in vars(state).items() if is_dataclass(part)}
    return replace(state, **parts)


def entries(state: Any, prefix: str, backend: Backend) -> Iterator[tuple[str, Any]]:
    """Each leaf that is set, by its dotted name. Lazily, so the host holds one vector at a time."""
    for field in fields(state):
        name, value = f"{prefix}.{field.name}", getattr(state, field.name)
        if is_dataclass(value):
            yield from entries(value, name, backend)
        elif isinstance(value, tuple):
            yield from ((f"{name}.{k}", backend.to_host(v)) for k, v in enumerate(value))
        elif value is not None:
            yield name, backend.to_host(value) if Vector in get_args(field.type) else value


def restore(state: Any, prefix: str, stored: Mapping[str, np.ndarray], backend: Backend) -> None:
    """Fill ``state`` in place. A leaf that is not stored keeps its default."""
    for field in fields(state):
        name, value = f"{prefix}.{field.name}", getattr(state, field.name)
        if is_dataclass(value):
            restore(value, name, stored, backend)
        elif isinstance(value, tuple):
            names = takewhile(stored.__contains__, (f"{name}.{k}" for k in count()))
            setattr(state, field.name, tuple(backend.from_host(stored[key]) for key in names))
        elif name in stored:
            array = stored[name]
            if Vector in get_args(field.type):
                array = backend.from_host(array)
            setattr(state, field.name, array if value is None else type(value)(array.item()))
