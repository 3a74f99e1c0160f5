"""Makes a minimiser differentiable in JAX, by the implicit function theorem.

At a minimiser, dx = −B⁻¹ dg for the change dg that ``args`` make in the gradient. The solve with B
is a linear primitive that is its own transpose, so this one rule serves both modes. It is never
compiled, since it would then be a callback that calls JAX, which can deadlock.
"""

import sys
from collections.abc import Callable, Hashable, Sequence
from contextlib import nullcontext
from functools import cache, lru_cache
from importlib import import_module
from typing import Any

from .arrays import array_from_jax, is_instance, jax_operand
from .implicit import FIXED_BOUNDS, NO_SECOND_DERIVATIVES, Solution
from .jax_derivatives import JaxFunction, Linearisation
from .variables import as_one_array

_NOT_COMPILED = (
    "trgpu.argmin cannot run inside jax.jit, jax.vmap or jax.lax.scan, since its loop is Python "
    "that needs actual values. Call it outside them: it compiles fn, and works under jax.grad."
)
_IN_A_CLOSURE = (
    "fn reads a value that JAX is tracing. Give trgpu.argmin all that is differentiated in its "
    "args, and call it outside jax.jit."
)


def jax_argmin(
    fn: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...],
    bounds: Any,
    solve: Callable[..., Solution],
) -> Any:
    jax = sys.modules["jax"]
    if any(map(_is_tracer, jax.tree_util.tree_leaves(bounds))):
        raise ValueError(FIXED_BOUNDS)
    stacked = None if any(map(_is_tracer, jax.tree_util.tree_leaves(x0))) else as_one_array(x0)
    leaves, structure = jax.tree_util.tree_flatten((args, x0 if stacked is None else stacked))
    places = [k for k, leaf in enumerate(leaves) if _is_tracer(leaf)]
    function = _compiled(fn) if isinstance(fn, Hashable) else JaxFunction(fn, False, False)

    def solved(values: Sequence[Any], refusal: str) -> tuple[Solution, Linearisation]:
        if any(map(_is_tracer, values)):
            raise TypeError(refusal)
        # Under jax.grad, even an operation on constants would otherwise be traced.
        with _untraced():
            given = dict(zip(places, map(jax.numpy.asarray, values), strict=True))
            own_args, own_start = structure.unflatten(
                [given.get(k, v) for k, v in enumerate(leaves)]
            )
            own_start = jax.tree_util.tree_map(jax.numpy.asarray, own_start)
            try:
                solution = solve(function, own_start, own_args)
            except jax.errors.UnexpectedTracerError as error:
                raise TypeError(_IN_A_CLOSURE) from error
        assert isinstance(solution.expansion, Linearisation)
        return solution, solution.expansion

    @jax.custom_jvp
    def minimiser(*values: Any) -> Any:
        _, at = solved(values, _NOT_COMPILED)
        return at.nested(at.start + 0)

    @minimiser.defjvp
    def with_tangent(values: Sequence[Any], tangents: Sequence[Any]) -> Any:
        solution, at = solved(values, f"{NO_SECOND_DERIVATIVES}. Besides, {_NOT_COMPILED}")
        change = at.gradient_change(dict(zip(places, tangents, strict=True)))
        tangent = -_solve_primitive().bind(change, solution=_ByIdentity(solution))
        return at.nested(at.start + 0), at.nested(tangent)

    values = [leaves[k] for k in places]
    return minimiser(*values) if values else minimiser.fun()


def _untraced() -> Any:
    for core in map(import_module, ("jax.extend.core", "jax.core")):
        if hasattr(core, "take_current_trace"):
            return core.take_current_trace()
    return nullcontext()  # Older JAX traces only what depends on a tracer.


def _is_tracer(value: Any) -> bool:
    return is_instance(value, "jax.core", "Tracer")


@lru_cache(maxsize=8)
def _compiled(fn: Callable[..., Any]) -> JaxFunction:
    """As with ``jax.jit``, a function that is passed again is not compiled again."""
    return JaxFunction(fn, False, False)


class _ByIdentity:
    """A primitive's parameters must be hashable."""

    def __init__(self, solution: Solution) -> None:
        self.solution = solution


@cache
def _solve_primitive() -> Any:
    jax = sys.modules["jax"]
    core = jax.core if hasattr(jax.core, "Primitive") else import_module("jax.extend.core")
    ad, batching, mlir = (
        import_module(f"jax.interpreters.{m}") for m in ("ad", "batching", "mlir")
    )
    primitive = core.Primitive("trgpu_solve")

    def run(u: Any, *, solution: _ByIdentity) -> Any:
        at, solve = solution.solution
        z = solve(array_from_jax(jax.numpy.asarray(u), at.site.device))
        return jax.numpy.asarray(jax_operand(z))

    def row_by_row(given: Sequence[Any], axes: Sequence[int], **how: Any) -> tuple[Any, int]:
        rows = jax.numpy.moveaxis(given[0], axes[0], 0)
        return jax.numpy.stack([primitive.bind(row, **how) for row in rows]), 0

    def refuse(*given: Any, **how: Any) -> None:
        raise TypeError(_NOT_COMPILED)

    primitive.def_impl(run)
    primitive.def_abstract_eval(lambda u, **how: u)
    ad.deflinear2(primitive, lambda u, _, **how: [primitive.bind(u, **how)])
    batching.primitive_batchers[primitive] = row_by_row
    mlir.register_lowering(primitive, refuse)
    return primitive
