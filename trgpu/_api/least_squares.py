"""``trgpu.least_squares`` and ``trgpu.root``"""

import math
import os
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

from .._backends.base import Backend
from .._loop.fields import fit_fields
from .._loop.options import TrustRegion, check_number
from .._loop.result import Result
from .._problems.callables import check_callable
from .._problems.differences import DIFFERENCE_LIMIT
from .._problems.losses import LOSSES, Loss
from .._problems.problem import Domain
from .._problems.residual import LeastSquares
from . import arguments
from .assembly import Setting, solve
from .keywords import Keywords
from .patterns import pattern_from
from .plan import FOR_FITS, Plan
from .warm_start import WarmStart


def least_squares(
    residual: Callable[..., Any],
    jac: Callable[..., Any] | Literal[True] | None,
    x0: Any,
    *,
    args: Any = (),
    device: str | None = None,
    method: str = "auto",
    loss: str = "linear",
    f_scale: float = 1.0,
    absolute_sigma: bool = False,
    jac_sparsity: Any = None,
    scale: Any = None,
    precond: Callable[..., Any] | Literal[False] | None = None,
    bounds: Any = None,
    gtol: float | None = None,
    rtol: float | None = None,
    ftol: float | None = None,
    norm: float = 2,
    maxiter: int | None = None,
    max_time: float | None = None,
    max_calls: int | None = None,
    second_order: bool | None = None,
    trust_region: TrustRegion | None = None,
    callback: Callable[[Any], Any] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    resume: bool = False,
    comm: Any = None,
    warm_start: WarmStart | None = None,
    constraints: Any = (),
    ctol: float | None = None,
) -> Result:
    """Minimise ½‖r(x)‖² with Gauss-Newton models.

    Parameters
    ----------
    residual : callable
        ``residual(x, *args)``: an array of any shape, real or complex. Masked elements count for
        nothing.
    jac : callable, True or None
        ``jac(x, *args)``: a dense or sparse m × n matrix, or an operator with ``matvec`` and
        ``rmatvec`` on flat vectors. True if ``residual`` returns ``(r, J)``. None takes finite
        differences, for at most 1000 variables unless ``jac_sparsity`` is given.
    x0 : array_like, or nested as in `minimize`
    method : str, default "auto"
        "lm" (Levenberg-Marquardt, which "auto" chooses), "dogleg", "double-dogleg" or
        "gauss-newton" (a line search); also "steihaug", "subspace", "gltr" and "cauchy".
    loss : str, default "linear"
        "huber", "soft_l1", "cauchy" or "arctan" for a fit that outliers sway less. The cost is then
        ½ C² Σ ρ((rᵢ / C)²), with SciPy's ρ.
    f_scale : float, default 1.0
        C, the size of a residual that is just not an outlier.
    absolute_sigma : bool, default False
        True says that each residual has been divided by its known standard deviation. Then s² is
        left out of ``covariance`` and ``stderr``, as in `scipy.optimize.curve_fit`.
    jac_sparsity : m × n array or sparse matrix, optional
        With ``jac=None``, where J may be non-zero. Columns that share no row share a difference.
    scale : array_like or callable, optional
        By default, from the column norms of a dense or sparse Jacobian.
    second_order : bool, optional
        By default, only if the start is already stationary.
    args, device, precond, bounds, gtol, rtol, norm, maxiter, max_time, trust_region, callback
        As in `minimize`, with g = Jᵀr and B = JᵀJ.
    constraints, ctol
        As in `minimize`. With constraints, ``covariance`` and ``stderr`` are None.
    ftol, max_calls, progress, checkpoint, checkpoint_every, resume, comm, warm_start
        As in `minimize`.

    Returns
    -------
    Result
        ``fun`` is the residual, ``cost`` is ½‖r‖², ``jac`` the Jacobian and ``grad`` Jᵀr. With a
        dense Jacobian, ``covariance`` is s²(JᵀJ)⁻¹ for s² = ‖r‖² / (m − rank), and ``stderr`` the
        root of its diagonal. Both are infinite for a parameter that the data do not determine, and
        zero for one that equal bounds fix. They ignore other bounds. With a sparse Jacobian of
        moderate size there is ``stderr`` alone, computed when it is first read. ``active_mask`` and
        ``optimality`` are as in SciPy.

    Examples
    --------
    >>> import numpy as np, trgpu
    >>> t = np.arange(5.0)
    >>> y = np.array([3.02, 1.80, 1.11, 0.66, 0.42])
    >>> fit = trgpu.least_squares(lambda p: p[0] * np.exp(-p[1] * t) - y, None, [1.0, 1.0])
    >>> fit.x.round(2), fit.stderr.round(3)
    (array([3.01, 0.5 ]), array([0.017, 0.005]))
    """
    keywords, robust = Keywords.among(locals()), _loss_from(loss, f_scale)
    return _fit(
        residual, jac, x0, method, keywords, "least_squares", jac_sparsity, robust, absolute_sigma
    )


def root(
    residual: Callable[..., Any],
    jac: Callable[..., Any] | Literal[True] | None,
    x0: Any,
    *,
    args: Any = (),
    device: str | None = None,
    method: str = "auto",
    jac_sparsity: Any = None,
    scale: Any = None,
    precond: Callable[..., Any] | Literal[False] | None = None,
    bounds: Any = None,
    gtol: float | None = None,
    rtol: float | None = None,
    norm: float = 2,
    maxiter: int | None = None,
    max_time: float | None = None,
    max_calls: int | None = None,
    second_order: bool | None = None,
    trust_region: TrustRegion | None = None,
    callback: Callable[[Any], Any] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    resume: bool = False,
    comm: Any = None,
    warm_start: WarmStart | None = None,
) -> Result:
    """Solve r(x) = 0.

    Parameters
    ----------
    residual, jac, x0
        As in `least_squares`. There may be more equations than unknowns, or fewer. A square system
        needs no matrix and no transpose: ``jac=None`` has no limit on its size, and an operator
        needs only ``matvec``.
    method : str, default "auto"
        "auto" takes Newton's steps on a square J itself, and those of "lm" where J is singular or
        not square, or if ``precond`` is given. The others are as in `least_squares`.
    gtol, rtol : float, optional
        Success means ‖r‖₂ ≤ ``gtol`` or ‖r‖₂ ≤ ``rtol`` ‖r₀‖₂. With neither, it means that
        noise, or a change in the last half of x's digits, accounts for every residual.
    args, device, jac_sparsity, scale, precond, bounds, norm, maxiter, max_time, second_order
        As in `least_squares`.
    max_calls, trust_region, callback, progress, checkpoint, checkpoint_every, resume, comm
        As in `minimize`.
    warm_start : WarmStart, optional
        As in `minimize`.

    Returns
    -------
    Result
        At a local minimum of ‖r‖ that is no root, the status is ``Status.NOT_A_ROOT``.

    Examples
    --------
    >>> import trgpu
    >>> trgpu.root(lambda x: x**2 - 2, None, [1.0]).x
    array([1.41421356])
    >>> trgpu.root(lambda x: x**2 + 2, None, [1.0]).status
    <Status.NOT_A_ROOT: 8>
    """
    # A cost that has stopped falling is no sign of a root.
    keywords = Keywords.among(locals() | {"ftol": None, "constraints": (), "ctol": None})
    return _fit(residual, jac, x0, method, keywords, "root", jac_sparsity)


def _fit(
    residual: Any,
    jac: Any,
    x0: Any,
    method: str,
    keywords: Keywords,
    front_end: str,
    jac_sparsity: Any,
    loss: Loss | None = None,
    absolute_sigma: Any = False,
) -> Result:
    jac_sparsity = jac_sparsity if jac is None else None

    def why_least_squares() -> str | None:
        """What rules out Newton's steps on J, which need no Jᵀ."""
        if front_end != "root":
            return "least_squares"
        if callable(keywords.precond):
            return "precond"
        return None if method.lower() == "auto" else f'method="{method}"'

    def choose_plan(backend: Backend) -> Plan:
        check_callable("residual", residual)
        if jac is not None and jac is not True:
            check_callable("jac", jac, " (jac(x) gives the matrix), True or None")
        elif jac_sparsity is not None:
            arguments.refuse_dense(
                "jac_sparsity", backend, "a jac that returns an operator", backend.size
            )
        elif jac is None and front_end != "root":
            advice = "jac_sparsity, or a jac that returns a sparse matrix or an operator"
            arguments.refuse_dense("jac=None", backend, advice, DIFFERENCE_LIMIT)
        chosen = arguments.choose("method", method, FOR_FITS)
        is_absolute = arguments.check_flag("absolute_sigma", absolute_sigma)
        describe = partial(fit_fields, absolute_sigma=is_absolute)
        return chosen._replace(solves_equations=why_least_squares() is None, describe=describe)

    def build_problem(domain: Domain, setting: Setting) -> LeastSquares:
        for mine in (list(LOSSES.values()).index(loss.formula), loss.scale) if loss else (0, 0):
            if len(set(setting.backend.gather(mine))) > 1:
                raise ValueError("with comm, loss and f_scale must be the same on every rank")
        counted = setting.objective("residual", residual, gives_both=jac is True)
        pattern = None
        if jac_sparsity is not None:
            pattern = pattern_from("jac_sparsity", jac_sparsity, setting.adapter)
        given = jac is True or setting.wrap("jac", jac)
        problem = LeastSquares(domain, counted, given, front_end, pattern, loss)
        problem.needs_transpose = why_least_squares()
        return problem

    return solve(x0, keywords, choose_plan, build_problem)


def _loss_from(name: Any, f_scale: Any) -> Loss | None:
    formula = arguments.choose("loss", name, LOSSES)
    scale = check_number("f_scale", f_scale, lambda v: 0 < v < math.inf, "positive and finite")
    return None if formula is None else Loss(formula, scale)
