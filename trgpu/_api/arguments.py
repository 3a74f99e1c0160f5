"""Checks of single arguments. Each error names the argument, what was expected and what came."""

import math
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from .._backends.base import Backend
from .._backends.devices import to_host
from .._interop.inputs import real_array
from .._loop.options import TrustRegion, check_count, check_number
from .._problems.curvature import DENSE_LIMIT
from .._problems.metric import Metric, check_scale
from .._termination.limits import Limits
from .keywords import Keywords

DEFAULT_MAXITER = 10_000
Choice = TypeVar("Choice")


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


def tolerance(name: str, value: Any) -> float | None:
    if value is None:
        return None
    return check_number(name, value, lambda v: v >= 0, "a number of at least 0")


def limits_from(keywords: Keywords) -> Limits:
    seconds = tolerance("max_time", keywords.max_time)
    maxiter, second_order = keywords.maxiter, keywords.second_order
    if maxiter is None:
        maxiter = DEFAULT_MAXITER
    return Limits(
        tolerance("gtol", keywords.gtol),
        tolerance("rtol", keywords.rtol),
        check_number("norm", keywords.norm, lambda v: v in (2, math.inf), "2 or numpy.inf"),
        int(min(count_limit("maxiter", maxiter), 2**62)),
        math.inf if seconds is None else seconds,
        None if second_order is None else check_flag("second_order", second_order),
        count_limit("max_calls", keywords.max_calls),
        tolerance("ftol", keywords.ftol),
    )


def count_limit(name: str, given: Any) -> float:
    """A whole number, or infinity for no limit."""
    is_unlimited = given is None or (isinstance(given, float) and given == math.inf)
    return math.inf if is_unlimited else check_count(name, given, 0)


def region_from(given: Any) -> TrustRegion:
    if given is None:
        return _DEFAULT_REGION
    if not isinstance(given, TrustRegion):
        raise TypeError(f"trust_region must be a trgpu.TrustRegion, not {type(given).__name__}")
    return given


def like_x(name: str, given: Any, shape: tuple[int, ...]) -> np.ndarray:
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


def scale_from(given: Any, shape: tuple[int, ...], backend: Backend) -> Metric:
    scale = backend.from_host(like_x("scale", given, shape))
    check_scale(backend, scale)
    return Metric.from_scale(backend, scale)


_DEFAULT_REGION = TrustRegion()
