"""Calls the user's functions: counts them, checks what they return, and survives their habits."""

from collections.abc import Callable
from typing import Any

from .._backends.base import Backend, Vector

# Up to this size on the host, comparing the arguments after every call costs next to nothing.
_ALWAYS_WATCHED_SIZE = 1024


class UserFunction:
    """A user's callable with its extra arguments.

    Its array arguments are the solver's own, uncopied. On its first ``watched_calls`` calls they
    are compared with backups; one that it is seen to overwrite is passed as a copy from then on.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        args: tuple[Any, ...],
        backend: Backend,
        watched_calls: int = 2,
    ) -> None:
        self.name = name
        self.calls = 0
        self._function = function
        self._args = args
        self._backend = backend
        self._on_host = backend.device == "cpu"
        small = backend.size <= _ALWAYS_WATCHED_SIZE
        self._always_watched = small and self._on_host and not backend.distributed
        self._watches_left = float("inf") if self._always_watched else watched_calls
        self._overwritten: set[int] = set()

    def __call__(self, *arrays: Any) -> Any:
        if self._watches_left <= 0:
            return self._invoke_and_sample(arrays) if self._on_host else self._invoke(arrays)
        self._watches_left -= 1
        backups = [self._copy(array) for array in arrays]
        output = self._invoke(arrays)
        # One that returns its argument may be working in place, with no effect as yet.
        suspects = [
            k for k, array in enumerate(arrays) if self._differ(array, backups[k], output is array)
        ]
        if not suspects:
            return output
        for k in suspects:
            arrays[k][...] = backups[k]
        self._overwritten.update(suspects)
        # The first output may be a view of an argument that has just been restored.
        return self._invoke(arrays)

    def _invoke_and_sample(self, arrays: tuple[Any, ...]) -> Any:
        """Check a few elements of the last argument, which is too late to mend but not to tell."""
        sample = arrays[-1].reshape(-1)[:: self._backend.size // 16 | 1]
        before = sample.tobytes()
        output = self._invoke(arrays)
        if sample.tobytes() != before:
            raise overwritten_error(self.name, "x" if len(arrays) == 1 else "v")
        return output

    def _invoke(self, arrays: tuple[Any, ...]) -> Any:
        if self._overwritten:
            arrays = tuple(
                self._copy(array) if k in self._overwritten else array
                for k, array in enumerate(arrays)
            )
        self.calls += 1
        return self._function(*arrays, *self._args)

    def _copy(self, array: Any) -> Any:
        if self._always_watched:
            return array.copy()
        copy = self._backend.empty().reshape(array.shape)
        copy[...] = array
        return copy

    def _differ(self, array: Any, backup: Any, assume: bool) -> bool:
        if self._always_watched:
            return array.tobytes() != backup.tobytes()
        return any(self._backend.gather(float(assume or (array != backup).any())))


def overwritten_error(culprits: str, argument: str = "x") -> ValueError:
    return ValueError(
        f"{culprits} overwrote its argument {argument}, which the solver still needs. "
        f"Work on {argument}.copy()."
    )


def as_number(output: Any, name: str) -> float:
    """The objective's value from a number, a 0-d array or a one-element array."""
    if isinstance(output, float):
        return float(output)
    value = output[0] if isinstance(output, list) and len(output) == 1 else output
    shape = tuple(getattr(value, "shape", ()))
    if any(length != 1 for length in shape):
        raise ValueError(f"{name} must return one number, but returned an array of shape {shape}")
    if hasattr(value, "item"):
        value = value.item()
    if isinstance(value, complex) or not hasattr(value, "__float__"):
        advice = "; pass grad=True if that is (value, gradient)" if isinstance(value, tuple) else ""
        raise TypeError(
            f"{name} must return one real number, but returned {type(value).__name__}{advice}"
        )
    return float(value)


def as_real_array(output: Any, name: str, backend: Backend) -> Any:
    """What a callable returned as a real array on the back end's device."""
    if output is None:
        raise TypeError(f"{name} must return an array, but returned None")
    try:
        array = backend.asarray(output, name)
    except ValueError as error:
        raise ValueError(f"{name} must return a rectangular array: {error}") from None
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{name} must return real numbers, but returned dtype {array.dtype}")
    return array


def as_vector(output: Any, name: str, shape: tuple[int, ...], backend: Backend) -> Vector:
    """A callable's array as a vector. It may be the callable's own buffer: use it at once."""
    array = as_real_array(output, name, backend)
    if array.shape != shape and not same_layout(array.shape, shape):
        raise ValueError(
            f"{name} must return an array of shape {shape}, but returned shape {array.shape}"
        )
    return backend.contiguous(array)


def same_layout(given: tuple[int, ...], wanted: tuple[int, ...]) -> bool:
    """Whether ``given`` is ``wanted`` but for axes of length one, or is ``wanted`` flattened."""
    size = 1
    for length in wanted:
        size *= length
    axes = [length for length in given if length != 1]
    return axes in ([length for length in wanted if length != 1], [size])
