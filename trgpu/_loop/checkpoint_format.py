"""One rank's snapshot as an ``.npz`` file. docs/checkpoints.md describes the entries."""

import os
import zipfile
from collections.abc import Iterator
from dataclasses import asdict, fields
from typing import Any, NamedTuple

import numpy as np

from .._backends.base import Backend
from .._models.state import Memory
from .run_state import HISTORY_DTYPE, RunState, Snapshot

# New fields and keys need no new version, since readers give missing ones their defaults.
VERSION = 1
_VERSION_ENTRY = "trgpu_checkpoint"


class Label(NamedTuple):
    """What wrote a file."""

    front_end: str
    method: str
    device: str
    ranks: int
    rank: int
    # The same in all the parts of one write.
    stamp: str


class Contents(NamedTuple):
    label: Label
    shape: tuple[int, ...]
    dtype: np.dtype
    snapshot: Snapshot


class UnreadableError(Exception):
    """Its text completes a sentence that starts with the file's name."""


def write_file(
    path: str, label: Label, snapshot: Snapshot, shape: tuple[int, ...], backend: Backend
) -> None:
    """Make a new file, and return once it is on the disk."""
    with open(path, "xb") as file:
        archive = zipfile.ZipFile(file, "w")
        try:
            for name, value in _entries(label, snapshot, shape, backend):
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)
            archive.close()
        finally:
            # To close a half-written archive raises an error, which would hide a Ctrl-C.
            archive.fp = None
        file.flush()
        os.fsync(file.fileno())


def _entries(
    label: Label, snapshot: Snapshot, shape: tuple[int, ...], backend: Backend
) -> Iterator[tuple[str, Any]]:
    """Lazily, so that the host holds one of a GPU's vectors at a time."""
    memory = snapshot.memory
    yield from label._asdict().items()
    yield "x", backend.to_host(snapshot.x).reshape(shape)
    yield "value", snapshot.value
    yield "counts", snapshot.counts
    yield "history", np.array(snapshot.history[: snapshot.state.nit + 1], HISTORY_DTYPE)
    yield from ((f"state.{name}", value) for name, value in asdict(snapshot.state).items())
    yield from ((f"scalars.{key}", value) for key, value in memory.scalars.items())
    yield from ((f"matrices.{key}", matrix) for key, matrix in memory.matrices.items())
    yield from ((f"vectors.{key}", backend.to_host(v)) for key, v in memory.vectors.items())
    # Last, so that an archive whose index has lost its tail is not taken for a whole one.
    yield _VERSION_ENTRY, VERSION


def read_file(path: str, backend: Backend) -> Contents:
    """A file's contents, with its vectors on the back end's device."""
    try:
        with zipfile.ZipFile(path) as archive:
            _check_version(archive)
            return _contents(archive, backend)
    except (UnreadableError, MemoryError):
        raise
    except OSError as error:
        raise UnreadableError(f"cannot be read ({error.strerror or error})") from error
    except Exception as error:  # Damaged archives and headers raise a dozen unrelated types.
        raise UnreadableError(f"is truncated, damaged or no trgpu checkpoint ({error})") from error


def _check_version(archive: zipfile.ZipFile) -> None:
    if f"{_VERSION_ENTRY}.npy" not in archive.namelist():
        raise UnreadableError("is no trgpu checkpoint")
    version = _read_array(archive, f"{_VERSION_ENTRY}.npy").item()
    if version > VERSION:
        raise UnreadableError(
            f"has format version {version}, which needs a newer trgpu: this one reads {VERSION}"
        )


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        # The checksum is tested only at the end of a member.
        if member.read(1):
            raise ValueError(f"{name} is longer than its header says")
    return array


def _contents(archive: zipfile.ZipFile, backend: Backend) -> Contents:
    memory, state, plain = Memory(), RunState(), {}
    state_fields = {field.name for field in fields(state)}
    for name in archive.namelist():
        array = _read_array(archive, name)
        group, _, key = name.removesuffix(".npy").partition(".")
        if group == "vectors":
            memory.vectors[key] = backend.from_host(array)
        elif group == "matrices":
            memory.matrices[key] = array
        elif group == "scalars":
            memory.scalars[key] = array.item()
        elif group == "state" and key in state_fields:
            setattr(state, key, array.item())
        else:
            plain[group] = array
    x = plain["x"]
    snapshot = Snapshot(
        backend.from_host(x).reshape(-1),
        float(plain["value"]),
        state,
        memory,
        tuple(plain["counts"].tolist()),
        _history_rows(plain["history"]),
    )
    label = Label(*(plain[name].item() for name in Label._fields))
    return Contents(label, x.shape, x.dtype.newbyteorder("="), snapshot)


def _history_rows(stored: np.ndarray) -> list[Any]:
    history = np.zeros(len(stored), HISTORY_DTYPE)
    for column in set(HISTORY_DTYPE.names or ()) & set(stored.dtype.names or ()):
        history[column] = stored[column]
    return history.tolist()
