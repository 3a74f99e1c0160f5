"""Takes x0 in as a NumPy or CuPy array, and gives results back as the kind of array it was."""

from collections.abc import Callable
from typing import Any

from .._backends.devices import device_of, move


def unwrap(x0: Any) -> tuple[Any, Callable[[Any], Any]]:
    """x0 as something that NumPy or CuPy can read, and the way back.

    The way back is given a NumPy or CuPy array that nothing else refers to.
    """
    home = device_of(x0)
    return x0, lambda array: move(array, home)
