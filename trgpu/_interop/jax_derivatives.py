"""``trgpu.from_jax``"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from .._backends.devices import device_of, namespace
from .arrays import array_from_jax, jax_operand
from .autodiff import Derivatives, check_function, check_output, derivatives_from
from .extras import import_extra


def from_jax(fn: Callable[..., Any]) -> Derivatives:
    """Take the gradient and the Hessian product of a JAX function by automatic differentiation.

    At each point one compiled pass gives the value, the gradient and the gradient's linearisation,
    which each product then applies. A function that ``jax.jit`` cannot trace runs uncompiled.

    The precision is that of x. A JAX ``x0`` is float32 unless ``jax_enable_x64`` is set. For a
    float64 NumPy ``x0``, 64-bit mode is switched on during these calls only.

    Parameters
    ----------
    fn : callable
        ``fn(x, *args)``: one number. It must be pure, as for ``jax.jit``. Arrays in ``args`` are
        traced, and any other argument is a constant whose change compiles ``fn`` again.

    Returns
    -------
    f, grad, hvp : callable
        For `minimize` and `check_derivatives`. They take NumPy, CuPy or JAX arrays.
        ``f`` returns a float, and the others the kind of array that x is.

    Raises
    ------
    ImportError
        Without the extra "jax".

    Examples
    --------
    >>> import jax.numpy as jnp, trgpu
    >>> def loss(x):
    ...     return jnp.cosh(x - jnp.arange(3)).sum()
    >>> result = trgpu.minimize(*trgpu.from_jax(loss), jnp.ones(3))
    >>> result.x.dtype, bool(jnp.allclose(result.x, jnp.arange(3), atol=1e-3))
    (dtype('float32'), True)
    """
    check_function(fn)
    jax = import_extra("jax", "from_jax", "jax")
    program: _Program | None = None

    def expand(x: Any, args: tuple[Any, ...]) -> _Linearisation:
        nonlocal program
        leaves, structure = jax.tree_util.tree_flatten(args)
        arrays = {k: jax_operand(leaf) for k, leaf in enumerate(leaves) if _is_array(jax, leaf)}
        constants = {k: leaf for k, leaf in enumerate(leaves) if k not in arrays}
        current = program
        if current is None or not current.serves(structure, constants):
            current = program = _Program(jax, fn, structure, constants)
        return _Linearisation(jax, current, x, arrays)

    return derivatives_from(expand)


class _Program:
    """``fn`` compiled for one set of the arguments that are not arrays."""

    def __init__(
        self, jax: Any, fn: Callable[..., Any], structure: Any, constants: dict[int, Any]
    ) -> None:
        self._jax, self._structure, self._constants = jax, structure, constants

        def linearise(x: Any, arrays: dict[int, Any]) -> Any:
            args = structure.unflatten([leaf for _, leaf in sorted((constants | arrays).items())])

            def gradient_and_value(x: Any) -> Any:
                value, gradient = jax.value_and_grad(lambda x: _scalar(jax, fn(x, *args), x))(x)
                # Older JAX leaks a tracer from the linearisation of a constant gradient.
                return gradient + 0 * x, value

            return jax.linearize(gradient_and_value, x, has_aux=True)

        def apply(linear: Any, v: Any) -> Any:
            return linear(v)

        self._uncompiled = (linearise, apply)
        self._linearise, self.apply = jax.jit(linearise), jax.jit(apply)

    def serves(self, structure: Any, constants: dict[int, Any]) -> bool:
        return (
            structure == self._structure
            and constants.keys() == self._constants.keys()
            and all(_is_same(leaf, self._constants[k]) for k, leaf in constants.items())
        )

    def linearise(self, x: Any, arrays: dict[int, Any]) -> Any:
        errors = self._jax.errors
        try:
            return self._linearise(x, arrays)
        except (errors.JAXTypeError, errors.JAXIndexError):
            # fn needs actual values, as in ``if x[0] > 0`` or ``x[mask]``.
            if self._linearise is self._uncompiled[0]:
                raise
        self._linearise, self.apply = self._uncompiled
        return self._linearise(self._jax.numpy.asarray(x), arrays)


class _Linearisation:
    def __init__(self, jax: Any, program: _Program, x: Any, arrays: dict[int, Any]) -> None:
        self._jax, self._program = jax, program
        self._dtype, self._device = x.dtype, device_of(x)
        with self._precision():
            start = jax.numpy.asarray(jax_operand(x))
            self._gradient, self._linear, value = program.linearise(start, arrays)
            self.value = float(value)

    def _precision(self) -> AbstractContextManager[Any]:
        """Outside 64-bit mode JAX would silently round a float64 x to float32."""
        jax = self._jax
        if self._dtype != np.float64 or jax.config.jax_enable_x64:
            return nullcontext()
        if hasattr(jax, "enable_x64"):
            return jax.enable_x64(True)
        return import_extra("jax.experimental", "from_jax", "jax").enable_x64()

    def gradient(self) -> Any:
        return array_from_jax(self._gradient, self._device)

    def product(self, v: Any) -> Any:
        # JAX may read v in place and in the background. Fetching the product waits for that to end.
        with self._precision():
            return array_from_jax(self._program.apply(self._linear, jax_operand(v)), self._device)


def _scalar(jax: Any, output: Any, x: Any) -> Any:
    if not (_is_array(jax, output) or isinstance(output, int | float)):
        raise TypeError(f"fn must return one real number, but returned {type(output).__name__}")
    value = jax.numpy.asarray(output)
    if not jax.numpy.issubdtype(value.dtype, jax.numpy.floating):
        raise TypeError(f"fn must return a real floating-point number, but returned {value.dtype}")
    check_output(value.shape, value.dtype.itemsize, x.dtype.itemsize)
    return value.reshape(())


def _is_array(jax: Any, leaf: Any) -> bool:
    if isinstance(leaf, namespace(leaf).ndarray | np.floating):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array)


def _is_same(new: Any, old: Any) -> bool:
    is_plain = type(new) is type(old) and isinstance(new, int | float | str | np.integer)
    return new is old or (is_plain and bool(new == old))
