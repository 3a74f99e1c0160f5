"""``trgpu.scipy_method``"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import HessianUpdateStrategy

from .._backends.devices import move, resolve_device
from .._interop import scipy_forms
from .._interop.arrays import readable
from .._interop.inputs import numeric_array, working_dtype
from .._loop.result import Result
from .._problems.callables import check_callable
from .._problems.curvature import DENSE_LIMIT
from .._problems.quasi_newton import QUASI_NEWTON
from . import arguments, scipy_options
from .constraints import listed
from .minimize import minimize
from .scipy_maxfun import Maxfun
from .scipy_steps import GivenSteps

_DIFFERENCE_SCHEMES = ("2-point", "3-point", "cs")
_SCIPY_GTOL = 1e-4


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> Result:
    """Run `minimize` as the ``method`` of `scipy.optimize.minimize`.

    It takes the arguments and options of L-BFGS-B, BFGS, CG, Newton-CG, trust-ncg, trust-krylov,
    trust-exact, dogleg, SLSQP and trust-constr.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, constraints, callback
        As in SciPy. ``hess`` may also be one of `minimize`'s quasi-Newton names.
    **options
        SciPy's ``tol``, ``gtol``, ``ftol``, ``norm``, ``maxiter``, ``maxfun``, ``disp``,
        ``iprint``, ``return_all``, ``initial_trust_radius``, ``max_trust_radius``, ``eta`` and
        ``inexact``, and the keywords of `minimize`. What is left out has `minimize`'s default.
        Differences choose their own steps, but a success is checked at the length of ``eps`` or
        ``finite_diff_rel_step``. ``xtol``, ``xrtol``, ``maxls``, ``c1``, ``c2``, ``maxcor``,
        ``hess_inv0``, ``subproblem_maxiter`` and ``workers`` are accepted and have no effect, as
        are trust-constr's, but for ``verbose`` and ``initial_tr_radius``.

    Returns
    -------
    Result
        With SciPy's ``status``: 0 converged, 1 out of iterations, calls or time, 2 no progress,
        3 a non-finite value, 4 constraints that cannot be met,
        99 stopped by the callback. As in SciPy, it has ``hess`` if that was a
        callable, and ``allvecs`` with ``return_all``.

    Raises
    ------
    TypeError
        For an unknown option.

    Examples
    --------
    >>> import trgpu
    >>> from scipy.optimize import minimize, rosen, rosen_der, rosen_hess_prod
    >>> result = minimize(
    ...     rosen, [-1.2, 1], jac=rosen_der, hessp=rosen_hess_prod, method=trgpu.scipy_method
    ... )
    >>> result.status, result.x.round(6)
    (0, array([1., 1.]))
    """
    scipy_options.refuse_unknown(options)
    constraints = listed(constraints)
    check_callable("fun", fun)
    for name, function in (("hessp", hessp), ("callback", callback)):
        if function is not None:
            check_callable(name, function, " or None")
    start = numeric_array("x0", x0)
    maxfun = Maxfun(options.get("maxfun"), options.get("comm"))
    if scipy_forms.is_memoised(fun, jac):
        both = fun.fun  # type: ignore[attr-defined]
        fun, jac = scipy_forms.split(maxfun.limited(both, "nfev"), maxfun.limited(both, "njev"))
    else:
        fun = maxfun.limited(fun, *(("nfev", "njev") if jac is True else ("nfev",)))
    args = args if isinstance(args, tuple) else (args,)
    if jac is False or (isinstance(jac, str) and jac in _DIFFERENCE_SCHEMES):
        jac = None
    elif jac is not None and jac is not True:
        check_callable("jac", jac, ", True, a difference scheme or None")

    keywords = scipy_options.keywords_from(options, start.size)
    steps = GivenSteps(options, start.shape) if jac is None and not constraints else None
    jac, curvature = _derivatives_from(jac, hess, hessp, start.size, keywords)
    sides = scipy_forms.sides_from(bounds, start.size)
    dtype = np.result_type(working_dtype(start), 1j if start.dtype.kind == "c" else 1)
    iterates = [start.astype(dtype)] if options.get("return_all") else None
    interval = scipy_options.print_interval(options)
    observer = scipy_forms.observer_from(callback, iterates, interval)
    gives_hessian = callable(hess) and not isinstance(hess, HessianUpdateStrategy)
    # ``result.hess`` and the check of the steps make their calls after the solve.
    if kept_back := gives_hessian + (steps.calls_needed if steps else 0):
        most = arguments.count_limit("max_calls", keywords.get("max_calls"))
        keywords["max_calls"] = max(most - kept_back, 0)
    own = minimize(
        fun,
        jac,
        hessp,
        start,
        args=args,
        hess=curvature,
        bounds=sides,
        callback=observer,
        constraints=constraints,
        **keywords,
    )
    if steps is not None:
        steps.check(own, fun, args, sides)
    maxfun.amend(own)

    result = scipy_forms.scipy_result(own)
    if gives_hessian:
        _add_final_hessian(result, hess, args)
    if constraints:
        result.update(v=own.multipliers, niter=own.nit, optimality=own.grad_norm)
    if iterates is not None:
        result["allvecs"] = iterates
    if options.get("disp") or interval >= 0:
        scipy_forms.display(result, warns=bool(options.get("disp")))
    return result


def _derivatives_from(
    jac: Any, hess: Any, hessp: Any, size: int, keywords: dict[str, Any]
) -> tuple[Any, Any]:
    """``minimize``'s grad and hess. ``keywords`` gains the defaults that this hess needs."""
    if isinstance(hess, str):
        names = {**dict.fromkeys(_DIFFERENCE_SCHEMES), **{name: name for name in QUASI_NEWTON}}
        chosen = arguments.choose("hess", hess, names)
        return jac, chosen if hessp is None else None
    if not isinstance(hess, HessianUpdateStrategy):
        return jac, hess
    if hessp is not None:
        return jac, None  # As in SciPy, true products are preferred to any estimate.
    if name := scipy_forms.stock_update_name(hess):
        return jac, name if size <= DENSE_LIMIT else f"l-{name}"
    if not callable(jac):
        raise ValueError("jac must be given, as hess is a HessianUpdateStrategy with its own rules")
    # The solver takes this estimate for the true Hessian, so convergence must not depend on it.
    if keywords.get("gtol") is None and keywords.get("rtol") is None:
        keywords["gtol"] = _SCIPY_GTOL
    keywords.setdefault("second_order", False)
    driven = scipy_forms.DrivenStrategy(hess, jac)
    return driven.jac, driven.hess


def _add_final_hessian(result: Result, hess: Callable[..., Any], args: tuple[Any, ...]) -> None:
    # A derivative is never asked for where f is not finite.
    if not math.isfinite(result.fun):
        result["hess"] = None
        return
    x, args = move((result.x.copy(), args), result.device)
    matrix = move(readable(hess(x, *args), "cpu"), resolve_device(None, result.x))
    is_dense = isinstance(matrix, list | tuple | float | int | np.ndarray | np.generic)
    result["hess"] = np.array(matrix, ndmin=2) if is_dense else matrix
    result["nhev"] += 1
