"""``trgpu.solve_subproblem``"""

import math
from dataclasses import dataclass
from typing import Any

from .._backends.base import Vector
from .._interop.adapter import Adapter, backend_for
from .._interop.inputs import own_vector
from .._interop.variables import Variables
from .._loop.options import check_number
from .._preconditioners.diagonal import Diagonal
from .._problems.callables import Guard
from .._problems.curvature import Curvature, curvature_from
from .._problems.dense import SMALL
from .._problems.metric import Metric
from .._problems.point import Point
from .._problems.trouble import NumericalTrouble
from .._subproblems.cauchy import cauchy
from .._subproblems.methods import METHODS, NamedMethod
from .._subproblems.negative_curvature import escape_steps, lowest_ritz_vector
from .._subproblems.step import Step
from .._subproblems.subproblem import Estimates, Subproblem, krylov_limits
from . import arguments
from .minimize import MATRIX_FREE_ADVICE


@dataclass(frozen=True)
class SubproblemResult:
    step: Any
    decrease: float
    multiplier: float | None
    on_boundary: bool
    nhev: int
    method: str


def solve_subproblem(
    B: Any,
    g: Any,
    radius: float,
    *,
    method: str = "auto",
    rtol: float | None = None,
    scale: Any = None,
    device: str | None = None,
) -> SubproblemResult:
    """Take one trust-region step: minimise m(s) = g·s + ½ s·Bs subject to ‖Ds‖ ≤ ``radius``.

    Parameters
    ----------
    B : matrix, linear operator or callable
        Symmetric, and dense or sparse; or a function ``v -> Bv``.
    g : array_like, or nested as ``x0`` is in `minimize`
    radius : float
    method : str, default "auto"
        Any method of `minimize`. "auto" is "exact" for up to 100 variables and "gltr" above.
        Only "exact" and "hook" find the global minimiser in the hard case. Where g is zero, "gltr"
        looks for negative curvature from a seeded start, and the other matrix-free steps are zero.
    rtol : float, optional
        The Krylov methods stop once their residual is below ``rtol`` ‖g‖, and "hook" once the
        length is right to ``rtol``. By default 1e-10 in float64 and 1e-5 in float32.
    scale : array_like, optional
        The positive D.
    device : str, optional
        As in `minimize`.

    Returns
    -------
    result
        With ``step``, ``decrease`` (which is −m(step)), ``multiplier`` (the λ in
        (B + λD²)s = −g, or None if the method has none), ``on_boundary``, ``nhev`` (products with
        B) and ``method``.

    Examples
    --------
    >>> import numpy as np, trgpu
    >>> result = trgpu.solve_subproblem(np.diag([1.0, 2.0]), [1.0, 2.0], 1.3)
    >>> result.step.round(4), round(result.multiplier, 4), result.on_boundary
    (array([-0.8938, -0.9439]), 0.1188, True)
    """
    named = arguments.choose("method", method, {"auto": None, **METHODS})
    radius = check_number("radius", radius, lambda v: 0 < v < math.inf, "positive and finite")
    if rtol is not None:
        rtol = check_number("rtol", rtol, lambda v: v >= 0, "a number of at least 0")
    variables = Variables("g", g)
    backend, array = backend_for(variables, device), variables.array
    adapter = Adapter(variables, backend)
    chosen = named or METHODS["exact" if backend.size <= SMALL else "gltr"]
    if chosen.is_dense:
        arguments.refuse_dense(f'method="{chosen.name}"', backend, MATRIX_FREE_ADVICE)
    if rtol is None:
        rtol = 1e-10 if backend.eps < 1e-10 else 1e-5

    with backend.activate(8), variables.explaining():
        gradient = own_vector("g", array, backend)
        metric = Metric(backend)
        if scale is not None:
            metric = arguments.scale_from(adapter.scale(scale), array.shape, backend)
        guard = Guard("B", backend, watched_calls=1)
        curvature = curvature_from(adapter.matrix(B, "B"), guard, array.shape, backend)
        try:
            step = _step(chosen, curvature, gradient, metric, radius, rtol)
        except NumericalTrouble:
            raise ValueError(
                "B must be finite, but it or its product has NaN or infinity"
            ) from None
        vector = backend.combine(backend.empty(), (step.factor, step.vector))
        return SubproblemResult(
            adapter.variables(vector),
            float(step.decrease) + 0.0,
            None if step.multiplier is None else float(step.multiplier),
            bool(step.on_boundary),
            guard.calls or curvature.products,
            chosen.name,
        )


def _step(
    method: NamedMethod, B: Curvature, g: Vector, metric: Metric, radius: float, rtol: float
) -> Step:
    if method.is_dense:
        B.matrix()
    point = Point(g, None, (), scaled_norm=0.0, scaled_grad_norm=metric.dual_length(g))
    point.metric, point.free_gradient = metric, g
    limits = krylov_limits(B.backend, None, arguments.region_from(None).lanczos_memory)
    model = Subproblem.at(point, B, radius, limits._replace(tolerance=rtol), Estimates())
    model.is_strict, reach = True, model.radius(radius)
    if point.scaled_grad_norm == 0 and not method.is_dense:
        found = lowest_ritz_vector(model, Diagonal(metric), 0.0) if method.name == "gltr" else None
        return model.in_users_units(escape_steps(found)(reach) if found else model.null_step())
    # A trust-region step has to match the Cauchy decrease, which a line search's need not.
    solvers = [method.solve, cauchy] if method.is_line_search else [method.solve]
    step = max(
        (solve(model, Diagonal, reach)(reach) for solve in solvers), key=lambda s: s.decrease
    )
    if not (step.on_boundary and reach == model.radius(math.inf)):
        return model.in_users_units(step)
    # Beside this radius g is negligible, and the step is a direction of negative curvature.
    stretch = radius / metric.unit / model.length_unit / step.length
    model.length_unit *= stretch
    model.gradient_factor /= stretch
    return model.in_users_units(step._replace(slope=step.slope / stretch))
