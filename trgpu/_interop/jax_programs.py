"""A JAX function, compiled with its derivatives for one layout of x and one set of constants."""

import re
import sys
from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import Any

import numpy as np

from .._backends.devices import namespace
from .expansion import Expander, check_number, check_precision, not_a_number, residual_layout
from .layout import Layout

_NO_DERIVATIVE = re.compile(r"custom_vjp|\bjvp\b|differentiation|transpose rule", re.IGNORECASE)
_CUSTOM_NAMES = re.compile(r"custom_vjp_call\w*\[\s*name=(\w+)")


class Mode(IntEnum):
    """How the gradient, or a residual, is differentiated. Each is tried in turn."""

    FORWARD = 0
    REVERSE = 1
    # No second derivatives, or for a residual only products with Jᵀ.
    NOT_AT_ALL = 2


class Program:
    def __init__(
        self, expander: Expander, layout: Layout, structure: Any, constants: dict[int, Any]
    ) -> None:
        self._jax, self._expander, self._layout = sys.modules["jax"], expander, layout
        self._structure, self._constants = structure, constants
        self.mode, self.missing, self._is_traceable = Mode.FORWARD, "", True
        self.residual: Layout | None = None
        self._compiled: dict[Any, Callable[..., Any]] = {}

    def serves(self, layout: Layout, structure: Any, constants: dict[int, Any]) -> bool:
        return (
            layout == self._layout
            and structure == self._structure
            and constants.keys() == self._constants.keys()
            and all(_is_same(leaf, self._constants[k]) for k, leaf in constants.items())
        )

    def linearise(self, x: Any, arrays: dict[int, Any], mode: Mode) -> tuple[Any, Any, Any]:
        """The gradient or the residual, its derivative as a linear map, and (f or None, aux)."""
        errors = self._jax.errors
        try:
            return self._run(self._linearise, mode)(x, arrays)
        except (errors.JAXTypeError, errors.JAXIndexError):
            # fn needs actual values, as in ``if x[0] > 0`` or ``x[mask]``.
            if not self._is_traceable:
                raise
        self._is_traceable = False
        self._compiled.clear()
        return self.linearise(x, arrays, mode)

    def gradient(self, x: Any, arrays: dict[int, Any]) -> Any:
        return self._run(self._linearise, Mode.NOT_AT_ALL)(x, arrays)[0]

    def apply(self, linear: Any, v: Any, like: Any, *how: bool) -> Any:
        """Apply ``linear``, whose input is shaped as ``like``. ``how`` is `_apply`'s flags."""
        return self._run(self._apply, *how)(linear, v, like)

    def falls_back(self, error: Exception, x: Any, arrays: dict[int, Any]) -> bool:
        """If ``error`` shows that this mode is unsupported, move to the next and return True."""
        if self.mode is Mode.NOT_AT_ALL or not self.is_missing_derivative(error):
            return False
        self.missing = self.missing or self.described(error, x, arrays)
        self.mode = Mode(self.mode + 1)
        return True

    @staticmethod
    def is_missing_derivative(error: Exception) -> bool:
        return bool(_NO_DERIVATIVE.search(str(error)))

    def described(self, error: Exception, x: Any, arrays: dict[int, Any]) -> str:
        reason, names = str(error).strip().splitlines()[0].rstrip("."), []
        if re.search("custom_vjp|callback", reason) and self._is_traceable:
            names = _CUSTOM_NAMES.findall(str(self._jax.make_jaxpr(self._evaluate)(x, arrays)))
        operation = ", ".join(dict.fromkeys(names)) or "an operation"
        return f"JAX lacks a derivative of {operation} ({reason[:200]})"

    def _run(self, function: Callable[..., Any], *settings: Any) -> Callable[..., Any]:
        key = function.__name__, *settings
        if key not in self._compiled:
            bound = partial(function, *settings)
            self._compiled[key] = self._jax.jit(bound) if self._is_traceable else bound
        return self._compiled[key]

    # ---- What is traced

    def _linearise(self, mode: Mode, x: Any, arrays: dict[int, Any]) -> tuple[Any, Any, Any]:
        jax = self._jax

        def first_order(x: Any) -> tuple[Any, Any]:
            if self._expander.is_residual:
                residual, aux = self._evaluate(x, arrays)
                return residual, (None, aux)
            both, gradient = jax.value_and_grad(self._evaluate, has_aux=True)(x, arrays)
            # Older JAX leaks a tracer from the linearisation of a constant gradient.
            return gradient + 0 * x, both

        if mode is Mode.FORWARD:
            return jax.linearize(first_order, x, has_aux=True)
        if mode is Mode.REVERSE or self._expander.is_residual:
            return jax.vjp(first_order, x, has_aux=True)
        gradient, both = first_order(x)
        return gradient, None, both

    def _apply(
        self, is_forward: bool, transposes: bool, is_table: bool, linear: Any, v: Any, like: Any
    ) -> Any:
        jax = self._jax

        def direct(v: Any) -> Any:
            return jax.tree_util.tree_leaves(linear(v.reshape(like.shape).astype(like.dtype)))[0]

        def transposed(u: Any) -> Any:
            image = jax.eval_shape(direct, like)
            u = u.reshape(image.shape).astype(image.dtype)
            if is_forward:
                return jax.linear_transpose(direct, like)(u)[0]
            # A custom backward rule is linear, but need not be written so that JAX can tell.
            return jax.vjp(direct, jax.numpy.zeros_like(like))[1](u)[0]

        multiply = transposed if transposes else direct
        if is_table:
            return jax.vmap(lambda row: multiply(row).reshape(-1))(v)
        return multiply(v).reshape(-1) if self._expander.is_residual else multiply(v)

    def _evaluate(self, x: Any, arrays: dict[int, Any]) -> tuple[Any, Any]:
        args = self._structure.unflatten(
            [leaf for _, leaf in sorted((self._constants | arrays).items())]
        )
        output, aux = self._expander.split(self._expander.fn(self.nested(x), *args))
        value = self._flat_residual(output) if self._expander.is_residual else self._number(output)
        check_precision(value.dtype.itemsize, x.dtype.itemsize)
        return value, aux

    def nested(self, x: Any) -> Any:
        layout, jax = self._layout, self._jax
        if layout.is_plain:
            return x
        cuts = [layout.leaves[k].begin for k in layout.order[1:]]
        parts, leaves = dict(zip(layout.order, jax.numpy.split(x, cuts), strict=True)), []
        for k, leaf in enumerate(layout.leaves):
            part = jax.lax.complex(*parts[k].reshape(-1, 2).T) if leaf.is_complex else parts[k]
            leaves.append(part.reshape(leaf.shape))
        return layout.built(leaves)

    def _number(self, output: Any) -> Any:
        jnp = self._jax.numpy
        if not (is_array(output) or isinstance(output, int | float)):
            raise not_a_number(type(output).__name__, output)
        value = jnp.asarray(output)
        if not jnp.issubdtype(value.dtype, jnp.floating):
            raise not_a_number(value.dtype, output)
        check_number(value.shape)
        return value.reshape(())

    def _flat_residual(self, output: Any) -> Any:
        jnp = self._jax.numpy
        layout, items = residual_layout(output, "arrays", is_array, jnp.iscomplexobj)
        self.residual, arrays = layout, [jnp.asarray(item) for item in items]
        if layout.is_plain:
            return arrays[0]
        ordered = (arrays[k] for k in layout.order)
        parts = (jnp.stack([a.real, a.imag], -1) if jnp.iscomplexobj(a) else a for a in ordered)
        return jnp.concatenate([part.reshape(-1) for part in parts])


def is_array(leaf: Any) -> bool:
    if isinstance(leaf, namespace(leaf).ndarray | np.floating):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, sys.modules["jax"].Array)


def _is_same(new: Any, old: Any) -> bool:
    is_plain = type(new) is type(old) and isinstance(new, int | float | str | np.integer)
    return new is old or (is_plain and bool(new == old))
