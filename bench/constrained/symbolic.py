"""A large problem from its expressions alone. CasADi derives the callables of every solver."""

from collections.abc import Callable
from typing import Any

import casadi
import numpy as np
import scipy.sparse as sparse
from scipy.optimize import Bounds

from .large import Large
from .model import Array, Model


def constant(matrix: Any) -> Any:
    """A NumPy or SciPy matrix that can multiply an expression."""
    return casadi.DM(sparse.csc_matrix(matrix))


def from_expressions(
    expressions: Callable[[Any], tuple[Any, Any]],
    x0: Array,
    limits: tuple[Any, Any],
    bounds: tuple[Any, Any] = (-np.inf, np.inf),
) -> Large:
    """``expressions`` maps a column x to f and the column c, whose rows have these ``limits``."""
    x = casadi.MX.sym("x", x0.size)
    f, c = expressions(x)
    y = casadi.MX.sym("y", c.numel())
    value = _compiled([x], f)
    model = Model(
        lambda x: value(x).item(),
        _compiled([x], casadi.gradient(f, x)),
        _compiled([x], casadi.hessian(f, x)[0], is_matrix=True),
        _compiled([x], c),
        _compiled([x], casadi.jacobian(c, x), is_matrix=True),
        _compiled([x, y], casadi.hessian(casadi.dot(y, c), x)[0], is_matrix=True),
        *(np.full(c.numel(), side, float) for side in limits),
        Bounds(*(np.full(x0.size, side, float) for side in bounds)),
        x0.astype(float),
    )
    return Large(model, lambda _, x: expressions(x))


def _compiled(inputs: list[Any], output: Any, is_matrix: bool = False) -> Callable[..., Any]:
    """It works on NumPy's own memory, since CasADi's conversions cost more than the arithmetic."""
    output = output if is_matrix else casadi.densify(output)
    function, pattern = casadi.Function("f", inputs, [output]), output.sparsity()
    buffer, run = function.buffer()
    rows, starts = (np.array(each, "int32") for each in (pattern.row(), pattern.colind()))

    def call(*given: Array) -> Any:
        arrays, entries = [np.array(each, float) for each in given], np.zeros(rows.size)
        for k, array in enumerate(arrays):
            buffer.set_arg(k, memoryview(array))
        buffer.set_res(0, memoryview(entries))
        run()
        return sparse.csc_matrix((entries, rows, starts), output.shape) if is_matrix else entries

    call.function = function  # type: ignore[attr-defined]  # The buffer does not keep it alive.
    return call
