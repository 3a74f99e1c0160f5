"""f, grad and hvp from an automatic differentiation library, sharing their work at each point."""

import math
import warnings
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol

import numpy as np

from .._backends.devices import device_of, move, namespace
from .arrays import unwrap

Derivatives = tuple[Callable[..., float], Callable[..., Any], Callable[..., Any]]


class Expansion(Protocol):
    """A function's forward pass at one point. Its arrays are NumPy's or CuPy's, as x was."""

    value: float

    def gradient(self) -> Any:
        """It may share memory with what the products need."""

    def product(self, v: Any) -> Any:
        """The Hessian times v, which is no longer read once this returns."""


class _Visit:
    """An expansion, and what it takes to recognise its point."""

    def __init__(self, x: Any, args: tuple[Any, ...], expansion: Expansion) -> None:
        self.x, self.args, self.expansion = x, args, expansion
        self.is_differentiated = False
        self.caller_x: Callable[[], Any] = lambda: None

    def is_at(self, x: Any, args: tuple[Any, ...]) -> bool:
        # Values are compared, as a caller may pass a copy, or a buffer that it has since changed.
        return (
            len(args) == len(self.args)
            and all(new is old for new, old in zip(args, self.args, strict=True))
            and (x.shape, x.dtype, device_of(x)) == (self.x.shape, self.x.dtype, device_of(self.x))
            and bool((x == self.x).all())
        )


class SharedWork:
    """``expand(x, args)`` is given an x of its own, which nothing will change.

    The latest point is remembered. So is the one before, for as long as the caller holds its x:
    a solver returns there after a rejected step, and lets go after an accepted one.
    """

    def __init__(self, expand: Callable[[Any, tuple[Any, ...]], Expansion]) -> None:
        self._expand = expand
        self._latest: _Visit | None = None
        self._earlier: _Visit | None = None

    def f(self, x: Any, *args: Any) -> float:
        # Always evaluated afresh: between solves, the function's own data may have been changed.
        return self._visit(x, _floating("x", unwrap(x)[0]), args).expansion.value

    def grad(self, x: Any, *args: Any) -> Any:
        given, restore = unwrap(x)
        return restore(self._recall(x, _floating("x", given), args).gradient().copy())

    def hvp(self, x: Any, v: Any, *args: Any) -> Any:
        given, restore = unwrap(x)
        point = _floating("x", given)
        direction = _like(point, _floating("v", unwrap(v)[0]))
        product = self._recall(x, point, args).product(direction)
        shared = namespace(point).may_share_memory(product, direction)
        # Only NumPy can mark an array as read-only, and tensors cannot be made from those.
        return restore(product.copy() if shared or given is not x else product)

    def _recall(self, caller_x: Any, x: Any, args: tuple[Any, ...]) -> Expansion:
        known = (visit for visit in (self._latest, self._earlier) if visit and visit.is_at(x, args))
        visit = next(known, None) or self._visit(caller_x, x, args)
        visit.is_differentiated = True
        return visit.expansion

    def _visit(self, caller_x: Any, x: Any, args: tuple[Any, ...]) -> _Visit:
        self._make_room(x, args)
        own = x.copy(order="C")
        visit = _Visit(own, args, self._expand(own, args))
        with suppress(TypeError):  # A list or a number has no weak references.
            visit.caller_x = weakref.ref(caller_x, _release_for(weakref.ref(self)))
        self._latest = visit
        return visit

    def _make_room(self, x: Any, args: tuple[Any, ...]) -> None:
        """Free what will not be needed again before a new forward pass allocates."""
        held = (
            visit
            for visit in (self._latest, self._earlier)
            if visit
            and visit.is_differentiated
            and visit.caller_x() is not None
            and not visit.is_at(x, args)
        )
        self._earlier, self._latest = next(held, None), None

    def release_abandoned(self) -> None:
        earlier = self._earlier
        if earlier is not None and earlier.caller_x() is None:
            self._earlier = None


def _release_for(owner: Callable[[], SharedWork | None]) -> Callable[[Any], None]:
    """A callback that refers to its owner only weakly, so that no cycle keeps arrays alive."""

    def release(_: Any) -> None:
        if (work := owner()) is not None:
            work.release_abandoned()

    return release


def derivatives_from(expand: Callable[[Any, tuple[Any, ...]], Expansion]) -> Derivatives:
    work = SharedWork(expand)
    return work.f, work.grad, work.hvp


def check_function(fn: Any) -> None:
    if not callable(fn):
        raise TypeError(f"fn must be callable, not {type(fn).__name__}")


def check_output(shape: tuple[int, ...], itemsize: int, x_itemsize: int) -> None:
    if math.prod(shape) != 1:
        raise ValueError(f"fn must return one number, but returned an array of shape {shape}")
    if itemsize < x_itemsize:
        warnings.warn(
            f"fn returns a {8 * itemsize}-bit number for a {8 * x_itemsize}-bit x, so the solver "
            "will expect more digits than it has. Give x0 the dtype that fn computes in.",
            stacklevel=2,
        )


def _floating(name: str, given: Any) -> Any:
    array = namespace(given).asarray(given)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{name} must hold real numbers, but has dtype {array.dtype}")
    single = array.dtype.kind == "f" and array.dtype.itemsize <= 4
    return array.astype(np.float32 if single else np.float64, copy=False)


def _like(x: Any, v: Any) -> Any:
    """v with x's device and dtype, contiguous and writable."""
    if v.shape != x.shape:
        raise ValueError(f"v must have x's shape {x.shape}, but has shape {v.shape}")
    v = move(v, device_of(x))
    usable = v.flags.c_contiguous and getattr(v.flags, "writeable", True)
    return v.astype(x.dtype, order="C", copy=not usable or min(v.strides, default=0) < 0)
