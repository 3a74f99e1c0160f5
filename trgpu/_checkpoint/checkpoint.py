"""Decides when a run is saved, and whether a saved run belongs to this problem."""

import math
import time
import warnings
from typing import NamedTuple

from .._backends.base import Vector
from .._problems.problem import Problem
from .entries import InvalidEntry
from .files import CheckpointFiles
from .format import Contents, Label, UnreadableError, read_file, write_file
from .snapshot import Parts, Snapshot

# Further values of f from which to learn its noise, once the first has differed from the file's.
_NOISE_SAMPLES = 4


class CheckpointOptions(NamedTuple):
    path: str
    every: float
    resume: bool


class Checkpoint:
    """Under MPI all ranks call each method together."""

    def __init__(self, options: CheckpointOptions, problem: Problem, method_name: str) -> None:
        backend = self._backend = problem.backend
        self._problem, self._every = problem, options.every
        self._label = Label(
            problem.front_end, method_name, backend.device, backend.ranks, backend.rank, ""
        )
        self._stored_label = self._label
        self._files = CheckpointFiles(options.path, backend)
        self._files.check_writable()
        self.exists = self._files.exists()
        if self.exists and not options.resume:
            raise ValueError(
                f"checkpoint {self._files.path!r} already exists. Pass resume=True to go on from "
                "it, or remove it to start afresh."
            )
        self._due = time.monotonic() + options.every
        # The iteration that the file holds.
        self._saved_nit: int | None = None
        self._last_failure: str | None = None

    # ---- Resuming

    def load(self, parts: Parts) -> Snapshot | None:
        """The stored run, if there is one to go on from. ``parts`` are filled in place."""
        if not self.exists:
            self._files.remove_strays(None)
            return None
        contents = self._read_own_part()
        label, box = contents.label, self._problem.box
        for what, stored, wanted in (
            ("function", label.front_end, self._label.front_end),
            ("shape", contents.x.shape, self._problem.shape),
            ("dtype", contents.x.dtype, self._backend.dtype),
        ):
            if stored != wanted:
                raise self._refusal(f"is another problem's: its {what} is {stored}, not {wanted}")
        try:
            snapshot = contents.snapshot(parts, self._backend)
        except InvalidEntry as error:
            raise self._refusal(f"is damaged: {error}") from None
        if box is not None and box.excludes(self._backend, snapshot.x):
            raise self._refusal("is another problem's: its x lies outside bounds")
        self._stored_label = label
        return snapshot

    def confirm(self, stored: Snapshot, found: float, first_value: float) -> None:
        """Raise unless ``found``, f at the stored x, is the file's value to round-off."""
        eps = self._backend.eps
        moved = any(self._backend.gather(float(self._stored_label.device != self._label.device)))
        allowed = eps ** (0.4 if moved else 0.6) * abs(stored.value)
        # Where f nears zero by cancellation, its round-off stays that of its first value.
        if math.isfinite(first_value):
            allowed += 16 * eps * abs(first_value)
        gap = abs(found - stored.value)
        if not (gap <= allowed or gap <= 20 * self._noise(stored.x, found) < math.inf):
            unit = self._problem.value_unit
            raise self._refusal(
                f"is another problem's: the objective at its x was {stored.value * unit * unit!r}, "
                f"and is now {found * unit * unit!r}"
            )
        self._saved_nit = stored.nit
        self._files.remove_strays(self._stored_label.stamp)

    def _read_own_part(self) -> Contents:
        backend, path = self._backend, self._files.path
        contents = self._read(path) if backend.rank == 0 else None
        if contents is not None and contents.label.ranks != backend.ranks:
            raise self._refusal(
                f"was written by {contents.label.ranks} rank(s), and cannot be resumed by "
                f"{backend.ranks}"
            )
        stamp = self._files.share_stamp(contents.label.stamp if contents else None)
        contents = contents or self._read(self._files.part(stamp))
        if (contents.label.rank, contents.label.stamp) != (backend.rank, stamp):
            raise self._refusal(f"has another write's or rank's part as rank {backend.rank}'s")
        return contents

    def _read(self, path: str) -> Contents:
        try:
            return read_file(path)
        except UnreadableError as error:
            part = "" if path == self._files.path else f"needs the part {path!r}, which "
            raise self._refusal(f"{part}{error}") from error.__cause__

    def _noise(self, x: Vector, value: float) -> float:
        return max(abs(self._problem.evaluate(x).value - value) for _ in range(_NOISE_SAMPLES))

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"checkpoint {self._files.path!r} {reason}. It has been left as it is; "
            "to start afresh, remove it or pass another path."
        )

    # ---- Saving

    def offer(self, snapshot: Snapshot) -> None:
        """Save if a write is due."""
        if any(self._backend.gather(float(time.monotonic() >= self._due))):
            self.save(snapshot)

    def save(self, snapshot: Snapshot) -> None:
        """Write ``snapshot`` unless the file holds it. A disk that refuses is only warned of."""
        nit = snapshot.nit
        if all(self._backend.gather(float(nit == self._saved_nit))):
            return

        def write(path: str, stamp: str) -> None:
            label = self._label._replace(stamp=stamp)
            write_file(path, label, snapshot, self._problem.shape, self._backend)

        failure = self._files.replace(write)
        # Counted from the end of the write, so that a slow disk cannot take all of the time.
        self._due = time.monotonic() + self._every
        is_news, self._last_failure = failure != self._last_failure, failure
        if failure is None:
            self._saved_nit = nit
        elif is_news and self._backend.rank == 0:
            kept = (
                "" if self._saved_nit is None else f" It still holds iteration {self._saved_nit}."
            )
            warnings.warn(
                f"checkpoint {self._files.path!r} could not be written: {failure}.{kept} "
                "The run is not affected, and each later write will be tried.",
                RuntimeWarning,
                stacklevel=1,
            )
