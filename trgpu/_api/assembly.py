"""Puts a solve together from the keywords that every front end shares."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backends.base import Backend, Vector
from .._backends.devices import make_backend, move, resolve_device
from .._interop.arrays import unwrap
from .._loop.observers import observing
from .._loop.result import Result
from .._loop.run import Run
from .._loop.solver import Solver
from .._loop.subproblems import Clock, Subproblems
from .._models.box import Box
from .._models.callables import UserFunction
from .._models.model import Export, Model
from .._steps.methods import Method
from . import arguments

# For the advice in an out-of-memory error.
_VECTORS_NEEDED = 14


@dataclass(frozen=True, kw_only=True)
class Keywords:
    """As the user gave them."""

    args: Any
    device: Any
    scale: Any
    precond: Any
    bounds: Any
    gtol: Any
    rtol: Any
    maxiter: Any
    max_time: Any
    second_order: Any
    trust_region: Any
    callback: Any
    progress: Any
    checkpoint: Any
    checkpoint_every: Any
    resume: Any
    comm: Any

    @classmethod
    def among(cls, given: dict[str, Any]) -> "Keywords":
        return cls(**{name: given[name] for name in cls.__dataclass_fields__})


@dataclass(frozen=True)
class Setting:
    """What a front end needs to build its model."""

    backend: Backend
    shape: tuple[int, ...]
    box: Box | None
    args: tuple[Any, ...]

    def wrap(self, name: str, function: Any, watched_calls: int = 2) -> UserFunction | None:
        if function is None:
            return None
        return UserFunction(name, function, self.args, self.backend, watched_calls)


def solve(
    x0: Any,
    keywords: Keywords,
    choose_method: Callable[[Backend], Method],
    build_model: Callable[[Setting], Model],
) -> Result:
    """``choose_method`` also refuses what cannot be done, before any vector is allocated."""
    limits = arguments.limits_from(
        keywords.gtol, keywords.rtol, keywords.maxiter, keywords.max_time, keywords.second_order
    )
    region = arguments.region_from(keywords.trust_region)
    progress = arguments.check_flag("progress", keywords.progress)
    for name in ("precond", "callback"):
        if getattr(keywords, name) is not None:
            arguments.check_callable(name, getattr(keywords, name), " or None")
    given, restore = unwrap(x0)
    start = arguments.real_array("x0", given)
    device = resolve_device(keywords.device, start)
    backend = make_backend(device, start.size, arguments.working_dtype(start))
    method = choose_method(backend)
    _check_combination(method, keywords, region.hessian_every)

    with (
        backend.activate(_VECTORS_NEEDED),
        observing(backend, keywords.callback, progress) as observers,
    ):
        args = keywords.args if isinstance(keywords.args, tuple) else (keywords.args,)
        box = arguments.box_from(keywords.bounds, start.shape, backend)
        if box is not None and method.line_search:
            raise ValueError(f'method="{method.name}" cannot honour bounds. Use method="auto".')
        setting = Setting(backend, start.shape, box, move(args, device))
        model = build_model(setting)
        scale = keywords.scale
        if callable(scale):
            scale = setting.wrap("scale", scale)
        elif scale is not None:
            scale = arguments.scale_from(unwrap(scale)[0], start.shape, backend)
        clock = Clock(backend, limits.max_time)
        precond = setting.wrap("precond", keywords.precond, watched_calls=1)
        subproblems = Subproblems(model, region, scale, precond, clock)
        del scale
        export = exporter(backend, start.shape, restore)
        run = Run(model, _feasible_start(start, setting), method.name, export, observers, None)
        return Solver(model, method, subproblems, region, limits, clock, run).solve()


def exporter(backend: Backend, x_shape: tuple[int, ...], restore: Callable[[Any], Any]) -> Export:
    dtype = backend.dtype

    def export(vector: Vector | None, shape: tuple[int, ...] | None = None) -> Any:
        shape = x_shape if shape is None else shape
        if vector is None:
            return restore(np.full(shape, np.nan, dtype))
        return restore(vector.reshape(shape).copy())

    return export


def _feasible_start(start: Any, setting: Setting) -> Vector:
    x = arguments.own_vector("x0", start, setting.backend)
    if setting.box is not None:
        setting.box.clip(setting.backend, x, x, x, 0.0)
    return x


def _check_combination(method: Method, keywords: Keywords, hessian_every: int) -> None:
    if keywords.precond is not None and not method.takes_preconditioner:
        raise ValueError(
            f'precond is for the Krylov methods, and method="{method.name}" has no use for it. '
            'Use method="auto", or scale.'
        )
    if hessian_every > 1 and method.name != "newton":
        raise ValueError(
            f'trust_region.hessian_every is for method="newton", not method="{method.name}"'
        )
