"""``trgpu.least_squares`` and ``trgpu.root``"""

import os
from collections.abc import Callable
from typing import Any, Literal

from .._backends.base import Backend
from .._loop.options import TrustRegion
from .._loop.result import Result
from .._models.callables import UserFunction, check_callable
from .._models.differences import DIFFERENCE_LIMIT
from .._models.gauss_newton import GaussNewton
from .._models.model import Domain
from .._steps.methods import LEAST_SQUARES_METHODS, Method
from . import arguments
from .assembly import Setting, solve
from .keywords import Keywords


def least_squares(
    residual: Callable[..., Any],
    jac: Callable[..., Any] | None,
    x0: Any,
    *,
    args: Any = (),
    device: str | None = None,
    method: str = "auto",
    scale: Any = None,
    precond: Callable[..., Any] | Literal[False] | None = None,
    bounds: Any = None,
    gtol: float | None = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    max_time: float | None = None,
    second_order: bool | None = None,
    trust_region: TrustRegion | None = None,
    callback: Callable[[Any], Any] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    resume: bool = False,
    comm: Any = None,
) -> Result:
    """Minimise ½‖r(x)‖² with Gauss-Newton models.

    Parameters
    ----------
    residual : callable
        ``residual(x, *args)``: an array of any shape. Masked elements count for nothing.
    jac : callable or None
        ``jac(x, *args)``: a dense or sparse m × n matrix, or an operator with ``matvec`` and
        ``rmatvec`` on flat vectors. Dense ones are factorised by SVD; the others are only
        multiplied. None takes central differences, for at most 1000 variables.
    x0 : array_like
    method : str, default "auto"
        "lm" (Levenberg-Marquardt, which "auto" chooses), "dogleg", "double-dogleg" or
        "gauss-newton" (a line search); also "steihaug", "subspace", "gltr" and "cauchy".
    scale : array_like or callable, optional
        By default, the largest norm that each column of a dense or sparse Jacobian has had.
    second_order : bool, optional
        By default, only if the start is already stationary.
    args, device, precond, bounds, gtol, rtol, maxiter, max_time, trust_region, callback
        As in `minimize`, with g = Jᵀr and B = JᵀJ.
    progress, checkpoint, checkpoint_every, resume, comm
        As in `minimize`.

    Returns
    -------
    Result
        ``fun`` is the residual, ``cost`` is ½‖r‖², ``jac`` the Jacobian and ``grad`` Jᵀr. With a
        dense Jacobian, ``covariance`` is s²(JᵀJ)⁻¹ for s² = ‖r‖² / (m − rank), and ``stderr`` the
        root of its diagonal. Both are infinite for a parameter that the data do not determine, and
        zero for one that equal bounds fix. They ignore other bounds.

    Examples
    --------
    >>> import numpy as np, trgpu
    >>> t = np.arange(5.0)
    >>> y = np.array([3.02, 1.80, 1.11, 0.66, 0.42])
    >>> fit = trgpu.least_squares(lambda p: p[0] * np.exp(-p[1] * t) - y, None, [1.0, 1.0])
    >>> fit.x.round(2), fit.stderr.round(3)
    (array([3.01, 0.5 ]), array([0.017, 0.005]))
    """
    return _fit(residual, jac, x0, method, Keywords.among(locals()), "least_squares")


def root(
    residual: Callable[..., Any],
    jac: Callable[..., Any] | None,
    x0: Any,
    *,
    args: Any = (),
    device: str | None = None,
    method: str = "auto",
    scale: Any = None,
    precond: Callable[..., Any] | Literal[False] | None = None,
    bounds: Any = None,
    gtol: float | None = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    max_time: float | None = None,
    second_order: bool | None = None,
    trust_region: TrustRegion | None = None,
    callback: Callable[[Any], Any] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    resume: bool = False,
    comm: Any = None,
) -> Result:
    """Solve r(x) = 0.

    Parameters
    ----------
    residual, jac, x0
        As in `least_squares`. There may be more equations than unknowns, or fewer.
    gtol, rtol : float, optional
        Success means ‖r‖₂ ≤ ``gtol`` or ‖r‖₂ ≤ ``rtol`` ‖r₀‖₂. With neither, it means that
        noise, or a change in the last half of x's digits, accounts for every residual.
    args, device, method, scale, precond, bounds, maxiter, max_time, second_order, trust_region
        As in `least_squares`.
    callback, progress, checkpoint, checkpoint_every, resume, comm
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
    return _fit(residual, jac, x0, method, Keywords.among(locals()), "root")


def _fit(
    residual: Any, jac: Any, x0: Any, method: str, keywords: Keywords, front_end: str
) -> Result:
    def choose_method(backend: Backend) -> Method:
        check_callable("residual", residual)
        if jac is None:
            advice = "a jac that returns a sparse matrix or an operator"
            arguments.refuse_dense("jac=None", backend, advice, DIFFERENCE_LIMIT)
        else:
            check_callable("jac", jac, " (jac(x) gives the matrix) or None")
        choices = {"auto": LEAST_SQUARES_METHODS["lm"], **LEAST_SQUARES_METHODS}
        return arguments.choose("method", method, choices)

    def build_model(domain: Domain, setting: Setting) -> GaussNewton:
        counted = UserFunction("residual", residual, setting.args, setting.backend)
        return GaussNewton(domain, counted, setting.wrap("jac", jac), front_end)

    return solve(x0, keywords, choose_method, build_model)
