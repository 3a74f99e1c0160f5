"""The adapter between a user's arrays, tensors and trees, and the solver's flat real arrays."""

import weakref
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from .._backends.base import Backend, Vector
from .._backends.devices import make_backend, move, resolve_device
from .._problems.lazy import lazy
from .arrays import readable, refuse_tracer
from .autodiff import Derivative
from .expansion import Site
from .layout import Layout, Leaf, taken_apart
from .matrices import Side, real_form, real_jacobian
from .trees import opened
from .units import check_units
from .variables import Variables, as_one_array, restored

_NEEDS_NO_CONVERSION = (np.ndarray, float, np.float64)


def backend_for(variables: Variables, device: str | None) -> Backend:
    """A start on a GPU that CuPy cannot use falls back to the CPU, as ``device="cuda"`` would."""
    chosen = resolve_device(variables.home if device is None else device, variables.array)
    return make_backend(chosen, variables.array.size, variables.dtype)


def _named_sides(bounds: Any) -> list[tuple[str, Any]]:
    if isinstance(bounds, Bounds):
        return [("bounds.lb", bounds.lb), ("bounds.ub", bounds.ub)]
    if isinstance(bounds, list | tuple):
        return [(f"bounds[{k}]", side) for k, side in enumerate(bounds)]
    return [("bounds", bounds)]


class Adapter:
    def __init__(self, variables: Variables, backend: Backend, args: tuple[Any, ...] = ()) -> None:
        self._variables, self._backend, self._layout = variables, backend, variables.layout
        self._args, self.columns = args, Side.of(variables.layout)
        self.site = Site(variables.layout, variables.example, backend.device, args)
        # What the callables were given at each point that the solver still holds.
        self._shown: dict[int, tuple[Any, Any]] = {}
        self._objective: Derivative | None = None
        for leaf in args:
            refuse_tracer(leaf)

    def with_args(self, args: tuple[Any, ...]) -> "Adapter":
        """One for other functions of the same variables."""
        other = Adapter(self._variables, self._backend, args)
        other.site.box = self.site.box
        return other

    # ---- Settings

    def bounds(self, given: Any) -> Any:
        for name, side in _named_sides(given):
            check_units(name, side, self._variables.given)
        if self._layout.is_plain or given is None:
            return given
        if isinstance(given, Bounds):
            if np.size(given.lb) == self._layout.size > 1:
                return given
            given = [side.item() if side.size == 1 else side for side in (given.lb, given.ub)]
        if not isinstance(given, list | tuple) or len(given) != 2:
            raise TypeError("bounds must be (lower, upper), each a number, None or nested like x0")
        spread = self._layout.spread
        return Bounds(spread(given[0], "bounds[0]", -np.inf), spread(given[1], "bounds[1]", np.inf))

    def scale(self, given: Any) -> Any:
        check_units("scale", given, self._variables.given, power=-1)
        return given if self._layout.is_plain else self._layout.spread(given, "scale")

    # ---- Callables

    def callable(self, role: str, function: Any, gives_both: bool = False) -> Callable[..., Any]:
        """``function`` for the solver's arrays. ``gives_both`` is ``grad=True`` or ``jac=True``."""
        if isinstance(function, Derivative) and function.role == role and not gives_both:
            self._objective = function if role in ("f", "residual") else self._objective
            return function.inside(self.site)
        take = self._taker(role)
        take_second = self._taker("grad" if role == "f" else "jac")
        show, views, args = self._show, self._layout.views, self._moved_args

        def call(x: Any, *directions: Any) -> Any:
            output = function(show(x), *map(views, directions), *args)
            if not gives_both:
                return take(output, x)
            if not isinstance(output, tuple | list) or len(output) != 2:
                return output
            return take(output[0], x), take_second(output[1], x)

        def call_directly(*arrays: Any) -> Any:
            output = function(*arrays, *args)
            return output if type(output) in _NEEDS_NO_CONVERSION else take(output, arrays[0])

        is_direct = role in ("f", "grad", "hvp", "precond") and not gives_both
        return call_directly if is_direct and self._layout.is_plain else call

    def matrix(self, given: Any, name: str) -> Any:
        """A Hessian in any of its forms."""
        layout, device = self._layout, self._backend.device
        if layout.is_plain:
            return readable(given, device)
        if callable(given) and not hasattr(given, "matvec"):
            return lambda v: self._vector(given(layout.views(v)), v, f"{name}'s product")
        return real_form(given, name, self.columns, self.columns, device)

    @lazy
    def _moved_args(self) -> tuple[Any, ...]:
        return move(self._args, self._backend.device)

    def _taker(self, role: str) -> Callable[[Any, Any], Any]:
        takers: dict[str, Callable[[Any, Any], Any]] = {
            "f": self._value,
            "hess": lambda output, x: self.matrix(output, "hess"),
            "scale": self._scale,
            "residual": self._residual,
            "jac": self._jacobian,
        }
        return takers.get(role) or (lambda output, x: self._vector(output, x, f"{role}'s result"))

    def _show(self, x: Any) -> Any:
        """The very same containers for as long as the solver holds x."""
        if self._layout.is_plain:
            return x
        shown, key = self._shown, id(x)
        if key not in shown:
            shown[key] = weakref.ref(x, lambda _: shown.pop(key)), self._layout.views(x.reshape(-1))
        return shown[key][1]

    def _value(self, output: Any, x: Any) -> Any:
        refuse_tracer(output)
        return output

    def _vector(self, output: Any, x: Any, name: str) -> Any:
        if self._layout.is_plain:
            return readable(output, self._backend.device)
        return self._layout.gathered(output, name, x, self._backend.empty)

    def _scale(self, output: Any, x: Any) -> Any:
        return self.scale(readable(output, self._backend.device))

    def _residual(self, output: Any, x: Any) -> Any:
        site = self.site
        if type(output) is np.ndarray and site.residual is not None and site.residual.is_plain:
            return output
        output = readable(output, self._backend.device)
        if site.residual is None:
            site.residual = self._layout_of_residual(output)
        if site.residual.is_plain:
            return output
        return site.residual.gathered(output, "residual's result", x)

    def _layout_of_residual(self, output: Any) -> Layout:
        """A sequence is nested only if x is too, since it is more often a stray ``(r, J)``."""
        is_nested = output is not None and opened(output) is not None
        if isinstance(output, list | tuple) and as_one_array(output) is not None:
            is_nested = False
        elif is_nested and not isinstance(output, Mapping):
            is_nested = self._layout.is_like(output)
        structure, items = taken_apart(output, whole=not is_nested)
        leaves = []
        for path, item in items.items():
            array = readable(item, "cpu")
            with suppress(ValueError, TypeError):  # The solver says what is wrong with it.
                array = array if hasattr(array, "dtype") else self._backend.to_host(array)
            is_complex = getattr(array, "dtype", np.dtype(float)).kind == "c"
            leaves.append(Leaf(path, tuple(getattr(array, "shape", ())), is_complex))
        return Layout(structure, leaves)

    def _jacobian(self, output: Any, x: Any) -> Any:
        assert self.site.residual is not None
        rows = Side.of(self.site.residual)
        return real_jacobian(output, rows, self._layout, self._backend.device)

    # ---- Results

    def variables(self, vector: Vector | None) -> Any:
        return self._variables.restored(self._own(vector, self._layout.shape))

    def residual(self, vector: Vector | None, shape: tuple[int, ...] | None) -> Any:
        layout, restore = self.site.residual, self._variables.restore
        array = self._own(vector, self._layout.shape if shape is None else shape)
        if layout is None or array.size != layout.size:
            return restore(array)
        return restored(layout, array, [restore] * len(layout.leaves))

    def array(self, matrix: np.ndarray) -> Any:
        with self._backend.activate():
            return self._variables.restore(self._backend.from_host(matrix))

    def add_aux(self, result: Any, may_evaluate: bool) -> None:
        objective = self._objective
        if objective is not None and objective.has_aux:
            x = move(Variables("x", result.x, self._backend.dtype).array, self._backend.device)
            result["aux"] = objective.aux_at(self.site, x, may_evaluate)

    def _own(self, vector: Vector | None, shape: tuple[int, ...]) -> Any:
        if vector is None:
            return np.full(shape, np.nan, self._backend.dtype)
        return vector.reshape(shape).copy()
