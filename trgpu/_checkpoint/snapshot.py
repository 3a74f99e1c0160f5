"""A run's state as a tree of dataclasses, and the walks that copy, list and restore it.

Leaves are numbers, strings, host arrays, device arrays and tuples of those. Arrays are replaced and
never changed in place, so a copy of the tree is a snapshot.
"""

from collections.abc import Iterator, Mapping
from dataclasses import Field, fields, is_dataclass, replace
from itertools import count, takewhile
from typing import Any, NamedTuple, get_args

import numpy as np

from .._backends.base import Backend, Vector
from .._backends.vector import Table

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
        ("products", "i8"),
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
            yield name, backend.to_host(value) if _is_on_device(field) else value


def restore(state: Any, prefix: str, stored: Mapping[str, np.ndarray], backend: Backend) -> None:
    """Fill ``state`` in place. A leaf that is not stored keeps its default."""
    for field in fields(state):
        name, value = f"{prefix}.{field.name}", getattr(state, field.name)
        if is_dataclass(value):
            restore(value, name, stored, backend)
        elif isinstance(value, tuple):
            names = takewhile(stored.__contains__, (f"{name}.{k}" for k in count()))
            setattr(state, field.name, tuple(_to_device(stored[key], backend) for key in names))
        elif name in stored:
            array = stored[name]
            if _is_on_device(field):
                array = _to_device(array, backend)
            setattr(state, field.name, array if value is None else type(value)(array.item()))


def _is_on_device(field: Field[Any]) -> bool:
    return any(kind in (Vector, Table) for kind in get_args(field.type))


def _to_device(array: np.ndarray, backend: Backend) -> Table:
    return backend.xp.asarray(np.array(array, array.dtype.newbyteorder("="), order="C"))
