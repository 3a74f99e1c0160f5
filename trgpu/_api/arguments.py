"""Checks of single arguments. Each error names the argument, what was expected and what came."""

import math
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from scipy.optimize import Bounds

from .._backends.base import Backend, Vector
from .._backends.devices import device_of, is_sparse, to_host
from .._interop.arrays import unwrap
from .._loop.options import Limits, TrustRegion, check_count, check_number
from .._loop.subproblems import check_scale
from .._models.box import Box
from .._models.curvature import DENSE_LIMIT

DEFAULT_MAXITER = 10_000
Choice = TypeVar("Choice")


def real_array(name: str, given: Any) -> Any:
    """``given`` as a real NumPy or CuPy array, copied only if it was neither."""
    given = unwrap(given)[0]
    if is_sparse(given) or given is None or callable(given):
        raise TypeError(f"{name} must be a dense array of numbers, not {type(given).__name__}")
    try:
        array = given if device_of(given) != "cpu" else to_host(given)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind == "c":
        raise TypeError(
            f"{name} must be real, but has dtype {array.dtype}. "
            "Treat real and imaginary parts as separate variables."
        )
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{name} must hold real numbers, but has dtype {array.dtype}")
    return array


def working_dtype(array: Any) -> np.dtype:
    single = array.dtype.kind == "f" and array.dtype.itemsize <= 4
    return np.dtype(np.float32 if single else np.float64)


def own_vector(name: str, array: Any, backend: Backend) -> Vector:
    """A private copy of an array that must be finite and not empty."""
    if backend.global_size == 0:
        raise ValueError(f"{name} must hold at least one number, but has shape {array.shape}")
    vector = backend.from_host(array).reshape(-1)
    if not math.isfinite(backend.run("fingerprint", (vector,))[1]):
        bad = np.flatnonzero(~np.isfinite(backend.to_host(vector)))
        found = f"element {bad[0]} is {float(vector[bad[0]])}" if bad.size else "its sum is not"
        raise ValueError(f"{name} must be finite, but {found}")
    return vector


def check_callable(name: str, given: Any, alternatives: str = "") -> None:
    if not callable(given):
        raise TypeError(f"{name} must be callable{alternatives}, not {type(given).__name__}")


def check_flag(name: str, given: Any) -> bool:
    if not isinstance(given, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {given!r}")
    return bool(given)


def choose(name: str, given: Any, choices: Mapping[str, Choice]) -> Choice:
    """The choice that a string names, in any letter case."""
    listed = ", ".join(f'"{choice}"' for choice in choices)
    if not isinstance(given, str):
        raise TypeError(f"{name} must be one of {listed}, not {type(given).__name__}")
    if given.lower() not in choices:
        raise ValueError(f"{name} must be one of {listed}, not {given!r}")
    return choices[given.lower()]


def refuse_dense(what: str, backend: Backend, instead: str, limit: int = DENSE_LIMIT) -> None:
    """Raise, before anything is allocated, if ``what`` cannot be done at this size or under MPI."""
    if backend.distributed:
        raise ValueError(
            f"{what} needs all of x in one process, so it refuses comm. Use {instead}."
        )
    if backend.size > limit:
        raise ValueError(
            f"{what} is for at most {limit} variables, but there are {backend.size}. Use {instead}."
        )


def limits_from(gtol: Any, rtol: Any, maxiter: Any, max_time: Any, second_order: Any) -> Limits:
    def optional(name: str, value: Any) -> float | None:
        if value is None:
            return None
        return check_number(name, value, lambda v: v >= 0, "a number of at least 0")

    seconds = optional("max_time", max_time)
    if maxiter is None:
        maxiter = DEFAULT_MAXITER
    return Limits(
        optional("gtol", gtol),
        optional("rtol", rtol),
        2**62
        if isinstance(maxiter, float) and maxiter == math.inf
        else check_count("maxiter", maxiter, 0),
        math.inf if seconds is None else seconds,
        None if second_order is None else check_flag("second_order", second_order),
    )


def region_from(given: Any) -> TrustRegion:
    if given is None:
        return _DEFAULT_REGION
    if not isinstance(given, TrustRegion):
        raise TypeError(f"trust_region must be a trgpu.TrustRegion, not {type(given).__name__}")
    return given


def _like_x(name: str, given: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A scalar, an array that broadcasts to ``shape``, or a flat one, as a flat host array."""
    array = to_host(real_array(name, given))
    if array.shape == (math.prod(shape),):
        return array
    try:
        return np.broadcast_to(array, shape).reshape(-1)
    except ValueError:
        raise ValueError(
            f"{name} must be a number or have the variables' shape {shape}, "
            f"but has shape {array.shape}"
        ) from None


def scale_from(given: Any, shape: tuple[int, ...], backend: Backend) -> Vector:
    scale = backend.from_host(_like_x("scale", given, shape))
    check_scale(backend, scale)
    return scale


def box_from(given: Any, shape: tuple[int, ...], backend: Backend) -> Box | None:
    """The box, or None if every bound is infinite."""
    if given is None:
        return None
    lower, upper = (
        _like_x("bounds", _with_infinities(side, missing), shape)
        for side, missing in zip(_sides(given, backend), (-np.inf, np.inf), strict=True)
    )
    wrong = np.flatnonzero(~((lower <= upper) & (lower < np.inf) & (upper > -np.inf)))
    if wrong.size:
        k = wrong[0]
        raise ValueError(
            "bounds must have lower <= upper with a finite number between them, "
            f"but variable {k} has lower {lower[k]} and upper {upper[k]}"
        )
    if not any(backend.gather(float(np.isfinite(lower).any() or np.isfinite(upper).any()))):
        return None
    if backend.dtype == np.float32:
        lower, upper = _rounded_inward(lower, upper)
    return Box(backend.from_host(lower), backend.from_host(upper))


def _sides(given: Any, backend: Backend) -> tuple[Any, Any]:
    if isinstance(given, Bounds):
        return given.lb, given.ub
    advice = "For one (min, max) pair a variable, pass tuple(zip(*pairs))."
    if not hasattr(given, "__len__") or isinstance(given, str | Mapping):
        raise TypeError(
            f"bounds must be (lower, upper) or scipy.optimize.Bounds, not {type(given).__name__}"
        )
    if len(given) != 2:
        raise ValueError(f"bounds must be (lower, upper), but has {len(given)} items. {advice}")
    if backend.size == 2 and isinstance(given, list) and all(type(s) is tuple for s in given):
        raise ValueError(
            f"bounds must be (lower, upper), but {given} could also be a list of pairs. "
            f"Pass a tuple to mean (lower, upper). {advice}"
        )
    return given[0], given[1]


def _with_infinities(side: Any, missing: float) -> Any:
    if isinstance(side, list | tuple):
        return [_with_infinities(item, missing) for item in side]
    if isinstance(side, np.ndarray) and side.dtype == object:
        return _with_infinities(side.tolist(), missing)
    if getattr(side, "shape", None) == (1,):
        return side[0]
    return missing if side is None else side


def _rounded_inward(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """float32 bounds that lie inside the given ones, wherever any float32 does."""
    with np.errstate(over="ignore"):
        low, high = lower.astype(np.float32), upper.astype(np.float32)
    raised = np.where(low < lower, np.nextafter(low, np.float32(np.inf)), low)
    lowered = np.where(high > upper, np.nextafter(high, np.float32(-np.inf)), high)
    fits = raised <= lowered
    return np.where(fits, raised, low), np.where(fits, lowered, low)


_DEFAULT_REGION = TrustRegion()
