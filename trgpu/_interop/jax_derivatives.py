"""``trgpu.from_jax``"""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any

import numpy as np

from .._problems.trouble import MissingDerivative
from .arrays import array_from_jax, first_device, is_instance, jax_operand, refuse_tracer
from .autodiff import derivatives_from
from .expansion import Expander, Expansion, Site
from .extras import import_extra
from .jax_programs import Mode, Program, is_array


def from_jax(
    fn: Callable[..., Any], *, residual: bool = False, has_aux: bool = False
) -> tuple[Callable[..., Any], ...]:
    """Take the derivatives of a JAX function by automatic differentiation.

    At each point one compiled pass gives the value, the gradient and the gradient's linearisation,
    which each product then applies. A function that ``jax.jit`` cannot trace runs uncompiled. If an
    operation has no forward mode, or no second derivative, a solve warns once and goes on without.

    The precision is that of x. A JAX ``x0`` is float32 unless ``jax_enable_x64`` is set. For a
    float64 NumPy ``x0``, 64-bit mode is switched on during these calls only. So is full
    precision in matrix products and convolutions, in place of a GPU's TF32.

    Parameters
    ----------
    fn : callable
        ``fn(x, *args)``: one number, from an x that may be any pytree. It must be pure, as for
        ``jax.jit``. Arrays in ``args`` are traced, and any other argument is a constant whose
        change compiles ``fn`` again.
    residual : bool, default False
        ``fn`` returns residuals, real or complex, for `least_squares` or `root`.
    has_aux : bool, default False
        ``fn`` returns ``(value, aux)``, and ``result.aux`` is that of ``result.x``.

    Returns
    -------
    f, grad, hvp : callable
        For `minimize` and `check_derivatives`. They take NumPy, CuPy or JAX arrays.
        ``f`` returns a float, and the others the kind of array that x is.
    residual, jac : callable
        With ``residual``. ``jac`` gives a dense matrix where that is cheap, or else an operator.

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
    expander = JaxFunction(fn, residual, has_aux)
    import_extra("jax", "from_jax", "jax")
    return derivatives_from(expander)


class JaxFunction(Expander):
    _program: Program | None = None

    def expand(self, site: Site, x: Any) -> "Linearisation":
        if self not in site.notes:
            with _jax_context(site, x.dtype):
                site.notes[self] = self._prepare(site)
        return Linearisation(self, site, x, *site.notes[self])

    def _prepare(self, site: Site) -> tuple[Program, dict[int, Any]]:
        """The program, and the arrays of ``args`` on its device."""
        jax, program = sys.modules["jax"], self._program
        leaves, structure = jax.tree_util.tree_flatten(site.args)
        arrays = {k: leaf for k, leaf in enumerate(leaves) if is_array(leaf)}
        constants = {k: leaf for k, leaf in enumerate(leaves) if k not in arrays}
        if program is None or not program.serves(site.layout, structure, constants):
            program = self._program = Program(self, site.layout, structure, constants)
        return program, {k: _operand(site, array) for k, array in arrays.items()}


class Linearisation(Expansion):
    def __init__(
        self, expander: Expander, site: Site, x: Any, program: Program, arrays: dict[int, Any]
    ) -> None:
        super().__init__(expander, site, x)
        self._program, self._arrays = program, arrays
        with _jax_context(site, x.dtype):
            self.start = _operand(site, x)
            self._linearise()

    def _linearise(self) -> None:
        program, site, is_residual = self._program, self.site, self.expander.is_residual
        while True:
            self._mode = program.mode if site.has_products or is_residual else Mode.NOT_AT_ALL
            try:
                outputs = program.linearise(self.start, self._arrays, self._mode)
                break
            except Exception as error:
                is_last = self._mode is Mode.NOT_AT_ALL
                if is_last or not program.falls_back(error, self.start, self._arrays):
                    raise
        self._first_order, self._linear, (value, self.aux) = outputs
        refuse_tracer(self._first_order)
        self.value = array_from_jax(self._first_order, site.device) if is_residual else float(value)
        site.residual = program.residual if is_residual else site.residual

    def gradient(self) -> Any:
        return array_from_jax(self._first_order, self.site.device)

    def nested(self, flat: Any) -> Any:
        return self._program.nested(flat)

    def gradient_change(self, tangents: dict[int, Any]) -> Any:
        """The gradient's derivative along ``tangents``, of the leaves of ``args`` by number."""
        jax, arrays = sys.modules["jax"], self._arrays
        moved = [k for k in tangents if k in arrays]
        with _jax_context(self.site, self.x.dtype):
            if not moved:
                return jax.numpy.zeros_like(self.start)

            def gradient(*values: Any) -> Any:
                return self._program.gradient(
                    self.start, arrays | dict(zip(moved, values, strict=True))
                )

            return jax.jvp(gradient, [arrays[k] for k in moved], [tangents[k] for k in moved])[1]

    def backward(self, u: Any) -> Any:
        with _jax_context(self.site, self.x.dtype):
            try:
                return self._apply(u, transposes=self._mode is Mode.FORWARD)
            except Exception as error:
                if not self._program.is_missing_derivative(error):
                    raise
                reason = self._program.described(error, self.start, self._arrays)
                raise MissingDerivative(reason) from error

    def product(self, v: Any) -> Any:
        program, is_residual = self._program, self.expander.is_residual
        with _jax_context(self.site, self.x.dtype):
            while program.mode is not Mode.NOT_AT_ALL:
                if self._mode is not program.mode:
                    self.site.has_products = True
                    self._linearise()
                    continue
                try:
                    # Reverse mode gives Jᵀ, which has to be transposed. A Hessian is symmetric.
                    product = self._apply(v, is_residual and self._mode is not Mode.FORWARD)
                except Exception as error:
                    if not program.falls_back(error, self.start, self._arrays):
                        raise
                    continue
                if program.missing:
                    self.expander.warn_once(f"{program.missing}, so products use reverse mode.")
                return product
        raise MissingDerivative(program.missing)

    forward = product

    def _apply(self, v: Any, transposes: bool) -> Any:
        # JAX may read v in the background, but has finished before its product is read.
        is_forward, is_table = self._mode is Mode.FORWARD, self.expander.is_residual and v.ndim > 1
        like = self.start if is_forward else self._first_order
        operand = jax_operand(v, _home(self.site))
        product = self._program.apply(self._linear, operand, like, is_forward, transposes, is_table)
        return array_from_jax(product, self.site.device)


def _home(site: Site) -> Any:
    return first_device(site.example) if is_instance(site.example, "jax", "Array") else None


def _operand(site: Site, array: Any) -> Any:
    refuse_tracer(array)
    return sys.modules["jax"].numpy.asarray(jax_operand(array, _home(site)))


@contextmanager
def _jax_context(site: Site, dtype: np.dtype) -> Iterator[None]:
    """Select x0's device and the dtype's full precision. JAX would otherwise round float64 to
    float32, and on a GPU the factors of a float32 matrix product to ten bits."""
    jax = sys.modules["jax"]
    with ExitStack() as stack:
        stack.enter_context(jax.default_matmul_precision("highest"))
        if dtype == np.float64 and not jax.config.jax_enable_x64:
            owner = jax if hasattr(jax, "enable_x64") else import_module("jax.experimental")
            stack.enter_context(owner.enable_x64(True))
        if (home := _home(site)) is not None:
            stack.enter_context(jax.default_device(home))
        yield
