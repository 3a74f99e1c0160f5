"""``trgpu.argmin``"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from scipy.optimize import Bounds

from .._backends.base import Backend, Vector
from .._backends.devices import make_backend, move
from .._interop.adapter import Adapter
from .._interop.arrays import is_instance
from .._interop.autodiff import derivatives_from
from .._interop.expansion import Expander, Expansion
from .._interop.implicit import Solution
from .._interop.inputs import own_vector
from .._interop.jax_implicit import jax_argmin
from .._interop.torch_implicit import torch_argmin
from .._interop.trees import leaves_of
from .._interop.variables import Variables
from .._loop.result import Result
from .._preconditioners.diagonal import Diagonal
from .._preconditioners.operator import Operator
from .._problems.callables import UserFunction, as_vector, check_callable
from .._problems.curvature import ProductCurvature
from .._problems.metric import Metric
from .._subproblems.hessian_solve import Minimiser, NoSolution, solve_with_hessian
from .bounds import box_from
from .constraints import constraints_from
from .minimize import minimize
from .warm_start import WarmStart, borrowed


def argmin(fn: Callable[..., Any], x0: Any, *, args: Any = (), **keywords: Any) -> Any:
    """The minimiser of a PyTorch or JAX function, differentiable in ``args``.

    The derivative comes from the implicit function theorem, and not from the solver's steps. A
    backward pass is one solve with the Hessian, by CG with the preconditioner that was learned.

    Parameters
    ----------
    fn : callable
        ``fn(x, *args)``: one number, as for `from_torch` or `from_jax`. It must have second
        derivatives.
    x0 : tensor or JAX array, or a nest of them
        The start. The result has no derivative with respect to it.
    args : tuple, optional
        They may be nested. In PyTorch, gradients also reach the other tensors that ``fn`` reads.
    **keywords
        Those of `minimize`, but ``comm`` and ``constraints``. ``bounds`` must be constants, and a
        variable that ends on one has a derivative of zero.

    Returns
    -------
    tensor or JAX array, or a nest like ``x0``

    Raises
    ------
    RuntimeError
        If the solve fails; or in the backward pass, if the Hessian is singular along the incoming
        gradient. Its ``result`` is that of the solve. Second derivatives are refused, as are
        ``jax.jit``, ``jax.vmap`` and ``torch.func``.

    Examples
    --------
    >>> import torch, trgpu
    >>> def loss(x, a):
    ...     return (x.exp() - a * x).sum()
    >>> a = torch.tensor([2.0, 4.0], dtype=torch.float64, requires_grad=True)
    >>> trgpu.argmin(loss, torch.zeros_like(a), args=(a,)).sum().backward()  # x = log a
    >>> a.grad
    tensor([0.5000, 0.2500], dtype=torch.float64)
    """
    check_callable("fn", fn)
    if keywords.get("comm") is not None:
        raise ValueError("trgpu.argmin needs all of x in one process, so it refuses comm")
    if constraints_from(keywords.get("constraints")):
        raise ValueError("trgpu.argmin refuses constraints. Use bounds, or add a penalty to fn.")
    args, bounds = args if isinstance(args, tuple) else (args,), keywords.get("bounds")
    sides = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else bounds
    for leaf in leaves_of((x0, args)):
        if is_instance(leaf, "torch", "Tensor"):
            return torch_argmin(fn, x0, args, sides, partial(_solution, keywords))
        if is_instance(leaf, "jax", "Array"):
            return jax_argmin(fn, x0, args, sides, partial(_solution, keywords))
    # JAX's functions take NumPy's arrays too, and its own tools pass those.
    if "jax" in sys.modules and _gives_jax_array(fn, x0, args):
        return jax_argmin(fn, x0, args, sides, partial(_solution, keywords))
    raise TypeError(
        "x0 or args must hold a PyTorch tensor or a JAX array, which says what library fn is "
        "written in. For NumPy, use trgpu.minimize."
    )


def _gives_jax_array(fn: Callable[..., Any], x0: Any, args: tuple[Any, ...]) -> bool:
    try:
        return is_instance(fn(x0, *args), "jax", "Array")
    except (TypeError, AttributeError):
        return False


def _solution(
    keywords: dict[str, Any], expander: Expander, x0: Any, args: tuple[Any, ...]
) -> Solution:
    warm_start = keywords.get("warm_start")
    keywords = keywords | {"warm_start": WarmStart() if warm_start is None else warm_start}
    f, grad, hvp = derivatives_from(expander)
    result = minimize(f, grad, hvp, x0, args=args, **keywords)
    if not result.success:
        raise _failure(f"trgpu.argmin found no minimiser. {result.message}", result)
    start = Variables("x0", x0)
    backend = make_backend(result.device, start.array.size, start.dtype)
    with backend.activate():
        adapter = Adapter(start, backend, args)
        adapter.site.box = box_from(adapter.bounds(keywords.get("bounds")), start.array, backend)
        adapter.site.has_products = True
        x = own_vector("x", Variables("x", result.x, start.dtype).array, backend)
        move_made = own_vector("x0", start.array, backend)
        distance = backend.norm(backend.combine(move_made, (1.0, move_made), (-1.0, x)))
        expansion = expander.expand(adapter.site, x.reshape(start.layout.shape))
    inverse = _InverseHessian(backend, adapter, expansion, distance, keywords, result)
    return Solution(expansion, inverse)


class _InverseHessian:
    def __init__(
        self,
        backend: Backend,
        adapter: Adapter,
        expansion: Expansion,
        distance: float,
        keywords: dict[str, Any],
        result: Result,
    ) -> None:
        self._backend, self._adapter, self._expansion = backend, adapter, expansion
        self._distance, self._keywords, self._result = distance, keywords, result
        self._at: Minimiser | None = None

    def __call__(self, given: Any) -> Any:
        backend, keywords = self._backend, self._keywords
        # As accurate as x is, unless a loose ``rtol`` has asked for less.
        tolerance = max(0.1 * backend.eps**0.5, min(keywords.get("rtol") or 0.0, 1e-5))
        with backend.activate(), borrowed(keywords["warm_start"], backend) as memory:
            at = self._at = self._at or self._minimiser()
            u, precond = backend.contiguous(move(given, backend.device)), keywords.get("precond")
            preconditioner: Any = Diagonal
            if callable(precond):
                preconditioner = partial(Operator, self._users(precond), "precond")
            elif memory.selectors and precond is None:
                preconditioner = memory.selectors[0]
            try:
                return solve_with_hessian(at, u, tolerance, preconditioner).reshape(given.shape)
            except NoSolution as cause:
                text = (
                    f"The minimiser has no derivative here, since the Hessian {cause}. Make the "
                    "minimiser unique, as by a small penalty on x, or use float64 and no tolerance."
                )
                raise _failure(text, self._result) from None

    def _minimiser(self) -> Minimiser:
        backend, expansion, box = self._backend, self._expansion, self._adapter.site.box
        x, shape, metric = expansion.x.reshape(-1), expansion.x.shape, Metric(backend)
        gradient = as_vector(expansion.gradient(), "fn's gradient", shape, backend)
        B = ProductCurvature(backend, "fn", expansion.product, shape)
        face = metric if box is None else metric.on_face(box.free_mask(backend, x))
        return Minimiser(x, gradient, B, face, self._distance)

    def _users(self, precond: Callable[..., Any]) -> Callable[[Vector], Vector]:
        backend, x = self._backend, self._expansion.x
        function = UserFunction("precond", self._adapter.callable("precond", precond), backend, 1)
        return lambda r: as_vector(function(x, r.reshape(x.shape)), "precond", x.shape, backend)


def _failure(message: str, result: Result) -> RuntimeError:
    error = RuntimeError(message)
    error.result = result  # type: ignore[attr-defined]
    return error
