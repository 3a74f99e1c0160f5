"""Ipopt, as the ``casadi`` wheel ships it."""

import time
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np

from .model import MOST_ITERATIONS, Array, Model, Run


class _Callback(casadi.Callback):
    def __init__(
        self, name: str, inputs: list[Any], outputs: list[Any], function: Callable[..., Any]
    ) -> None:
        super().__init__()
        self._inputs, self._outputs, self._function = inputs, outputs, function
        self.construct(name, {"enable_fd": True})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, k: int) -> Any:
        return self._inputs[k]

    def get_sparsity_out(self, k: int) -> Any:
        return self._outputs[k]

    def eval(self, given: list[Any]) -> list[Any]:
        with np.errstate(all="ignore"):
            values = self._function(*(each.full().ravel() for each in given))
        return [casadi.project(casadi.DM(v), s) for v, s in zip(values, self._outputs, strict=True)]


def by_callbacks(model: Model) -> Run:
    """With the model's own dense derivatives."""
    n, m, dense = model.x0.size, model.lower.size, casadi.Sparsity.dense
    x, p, one = dense(n, 1), dense(0, 1), dense(1, 1)

    def hessian(x: Array, _: Array, weight: Array, y: Array) -> list[Array]:
        return [weight * model.hess(x) + model.c_hess(x, y)]

    f = _Callback("f", [x], [one], lambda x: [model.f(x)])
    c = _Callback("c", [x], [dense(m, 1)], lambda x: [model.c(x)])
    derivatives = {
        "grad_f": _Callback("g", [x, p], [one, x], lambda x, _: [model.f(x), model.grad(x)]),
        "jac_g": _Callback(
            "J", [x, p], [dense(m, 1), dense(m, n)], lambda x, _: [model.c(x), model.jac(x)]
        ),
        "hess_lag": _Callback("H", [x, p, one, dense(m, 1)], [casadi.Sparsity.upper(n)], hessian),
    }
    symbol = casadi.MX.sym("x", n)
    return _solve(model, {"x": symbol, "f": f(symbol), "g": c(symbol)}, derivatives, {})


def by_expressions(model: Model, expressions: Callable[[Any, Any], Any], **options: Any) -> Run:
    """With CasADi's own sparse derivatives. The time to build those is not counted."""
    symbol = casadi.MX.sym("x", model.x0.size)
    f, c = expressions(casadi, symbol)
    return _solve(model, {"x": symbol, "f": f, "g": casadi.densify(c)}, {}, options)


def _solve(
    model: Model, problem: dict[str, Any], derivatives: dict[str, Any], options: dict[str, Any]
) -> Run:
    quiet = {
        "print_time": False,
        "show_eval_warnings": False,
        "calc_lam_p": False,
        "no_nlp_grad": True,
    }
    options = {"print_level": 0, "sb": "yes", "max_iter": MOST_ITERATIONS, **options}
    solver = casadi.nlpsol("solver", "ipopt", problem, {"ipopt": options, **quiet, **derivatives})
    began, bounds = time.perf_counter(), model.bounds
    found = solver(x0=model.x0, lbx=bounds.lb, ubx=bounds.ub, lbg=model.lower, ubg=model.upper)
    seconds, record = time.perf_counter() - began, solver.stats()
    counts = record["n_call_nlp_f"], record["n_call_nlp_grad_f"]
    return Run(
        found["x"].full().ravel(), record["success"], record["return_status"], *counts, seconds
    )
