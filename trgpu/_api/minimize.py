"""``trgpu.minimize``"""

import os
from collections.abc import Callable
from typing import Any, Literal

from .._backends.base import Backend
from .._loop.options import TrustRegion
from .._loop.result import Result
from .._problems.callables import check_callable
from .._problems.dense import SMALL
from .._problems.differences import DIFFERENCE_LIMIT
from .._problems.objective import Objective
from .._problems.problem import Domain
from .._problems.quasi_newton import DENSE_QUASI_NEWTON, QUASI_NEWTON
from . import arguments
from .assembly import Setting, solve
from .keywords import Keywords
from .plan import MATRIX_AUTO, MATRIX_FREE_AUTO, NAMED, SECANT_AUTO, SMALL_AUTO, Plan
from .warm_start import WarmStart

# A differenced Hessian costs 2n gradients, so it pays only at smaller sizes.
_SMALL_BY_DIFFERENCES = 20
MATRIX_FREE_ADVICE = 'a matrix-free method, such as method="auto", "steihaug" or "gltr"'


def minimize(
    f: Callable[..., Any],
    grad: Callable[..., Any] | bool | None,
    hvp: Callable[..., Any] | None,
    x0: Any,
    *,
    args: Any = (),
    device: str | None = None,
    method: str = "auto",
    hess: Callable[..., Any] | str | None = None,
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
    """Minimise a smooth function by trust regions.

    Parameters
    ----------
    f : callable
        ``f(x, *args)``: a number, a 0-d array or a one-element array.
    grad : callable, True or None
        ``grad(x, *args)``. True means that ``f`` returns ``(value, gradient)``. None takes finite
        differences, for at most 1000 variables.
    hvp : callable or None
        ``hvp(x, v, *args)``: the Hessian at x times v. None takes it from ``hess``, or else from
        differences of the gradient.
    x0 : array_like, or dicts, lists and tuples of those
        The start, of any shape and structure, which callables and results see too. It is never
        modified. float32 stays float32, and integers become float64. If it is complex, the gradient
        is ∂f/∂Re + i ∂f/∂Im. A list, tuple or namedtuple that makes one real array is that array.
    args : tuple, optional
        Passed on to every callable. NumPy arrays and SciPy sparse matrices move to the device once.
    device : {None, "cpu", "cuda", "cuda:N", "auto"}
        None is where ``x0`` lives. With no usable GPU, "cuda" runs on the CPU with one
        `DeviceFallbackWarning`, and "auto" does so silently.
    method : str, default "auto"
        "steihaug", "subspace", "gltr", "exact", "hook", "dogleg", "double-dogleg", "cauchy" or
        "newton" (a line search). "auto" is "exact" for up to 100 variables, and above that "gltr"
        with a preconditioner that it learns. Both give way to quasi-Newton steps that cost less.
    hess : callable or {"bfgs", "sr1", "l-bfgs", "l-sr1"}, optional
        ``hess(x, *args)``, called once a point: a dense or sparse matrix or a linear operator.
        Steps then use it in place of ``hvp``.
    scale : array_like or callable, optional
        A positive D, or ``scale(x, *args)``, for the region ‖D s‖ ≤ Δ.
    precond : callable or False, optional
        ``precond(x, r, *args)`` ≈ B⁻¹r: linear, symmetric and positive definite. False keeps
        "auto" from learning one: it then uses products alone, and the least memory.
    bounds : (lower, upper) or scipy.optimize.Bounds, optional
        Scalars or arrays. No callable is evaluated outside them. Physical units are never
        converted, so any but those of ``x0`` are refused.
    gtol, rtol : float, optional
        Success means ‖g‖₂ ≤ ``gtol`` or ‖g‖₂ ≤ ``rtol`` ‖g₀‖₂. With neither, it means that x
        is a minimiser to half the dtype's digits and f is within its noise of the minimum, or as
        nearly so as noise in the gradient allows.
    ftol : float, optional
        One more way to succeed: two steps in a row, neither cut short by the trust region, have
        lowered f by no more than ``ftol`` |f| each.
    norm : {2, numpy.inf}, default 2
        The norm that ``gtol`` and ``rtol`` bound. ``numpy.inf`` is the largest element's magnitude.
    maxiter : int, default 10,000
        The most steps to try, rejected ones included.
    max_time : float, optional
        In seconds. The start is always evaluated, and a step under way has a few calls to finish.
    max_calls : int, optional
        The most calls of all callables together, but for ``callback``. It is never passed. An
        operator's products count, and so do differences. A resumed run counts from zero.
    second_order : bool, optional
        Look for negative curvature before stopping, and follow it. By default, for up to 100
        variables and whenever the start is already stationary.
    trust_region : TrustRegion, optional
    callback : callable, optional
        ``callback(state)`` after each iteration, with ``x``, ``fun``, ``nit``, ``grad_norm`` and
        ``radius``. Returning True or raising StopIteration stops the run.
    progress : bool, default False
        Show a live bar. It needs the extra "progress".
    checkpoint : path, optional
        A file to which the run is saved every ``checkpoint_every`` seconds, at its end, and on an
        exception.
    checkpoint_every : float, default 60
    resume : bool, default False
        Go on from ``checkpoint`` if that file exists.
    comm : mpi4py communicator, optional
        ``x0`` is then this rank's part of x, and ``f`` returns the global value.
    warm_start : WarmStart, optional
        What earlier solves of similar problems have learned. This solve reads it and updates it.
    constraints : LinearConstraint, NonlinearConstraint or dict, or a list of them, optional
        In SciPy's forms. A Jacobian may be dense, sparse or an operator. Unlike ``bounds``, they
        may be violated on the way. ``gtol`` and ``rtol`` then bound the Lagrangian's gradient.
    ctol : float, optional
        The largest violation of a constraint that success allows. By default each row may be out
        by what a change in the last half of x's digits could account for.

    Returns
    -------
    Result
        Numerical trouble never raises: it gives the best point, with ``success=False``.

    Raises
    ------
    ValueError, TypeError
        For a bad argument. An exception from a callable, or Ctrl-C, passes through with the last
        accepted state attached as ``partial_result``.

    Examples
    --------
    >>> import numpy as np, trgpu
    >>> target = np.linspace(0, 1, 100_000)
    >>> result = trgpu.minimize(
    ...     lambda x: np.cosh(x - target).sum(),
    ...     lambda x: np.sinh(x - target),
    ...     lambda x, v: np.cosh(x - target) * v,
    ...     np.zeros(100_000),
    ... )
    >>> result.success, np.allclose(result.x, target, atol=1e-6)
    (True, True)
    """
    keywords = Keywords.among(locals())
    if isinstance(hess, str):
        hess = hess.lower()

    def choose_plan(backend: Backend) -> Plan:
        _check_callables(f, grad, hvp, hess)
        named = arguments.choose("method", method, {"auto": None, **NAMED})
        if grad is None:
            advice = "a gradient: write grad, or take it from trgpu.from_torch or trgpu.from_jax"
            arguments.refuse_dense("grad=None", backend, advice, DIFFERENCE_LIMIT)
        if hess in DENSE_QUASI_NEWTON:
            arguments.refuse_dense(f'hess="{hess}"', backend, f'the matrix-free hess="l-{hess}"')
        if arguments.region_from(trust_region).hessian_every > 1:
            arguments.refuse_dense("trust_region.hessian_every", backend, MATRIX_FREE_ADVICE)
        if named is not None:
            if named.method.is_dense:
                arguments.refuse_dense(f'method="{named.method.name}"', backend, MATRIX_FREE_ADVICE)
            return named
        small = SMALL if hvp is not None or hess is not None else _SMALL_BY_DIFFERENCES
        dense = backend.size <= small and not callable(precond) and not backend.distributed
        if not dense:
            return MATRIX_AUTO if callable(hess) else MATRIX_FREE_AUTO
        # A quasi-Newton B is too rough to say where a valley's floor lies.
        if isinstance(hess, str):
            return Plan(NAMED["exact"].method)
        return SECANT_AUTO if hess is None else SMALL_AUTO

    def build_problem(domain: Domain, setting: Setting) -> Objective:
        return Objective(
            domain,
            setting.objective("f", f, gives_both=grad is True),
            True if grad is True else setting.wrap("grad", grad),
            setting.wrap("hvp", hvp, watched_calls=1),
            hess if isinstance(hess, str) else setting.wrap("hess", hess),
            arguments.region_from(trust_region).hessian_every,
        )

    return solve(x0, keywords, choose_plan, build_problem)


def _check_callables(f: Any, grad: Any, hvp: Any, hess: Any) -> None:
    check_callable("f", f)
    if grad is not None and grad is not True:
        check_callable("grad", grad, ", True or None")
    if hvp is not None:
        check_callable("hvp", hvp, " or None")
    if isinstance(hess, str):
        arguments.choose("hess", hess, QUASI_NEWTON)
    elif hess is not None:
        check_callable("hess", hess, " (hess(x) gives the matrix), a name or None")
