"""Validates ``constraints``, in SciPy's forms, and wraps their functions."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import HessianUpdateStrategy, LinearConstraint, NonlinearConstraint

from .._backends.base import Backend, Vector
from .._backends.devices import to_host
from .._constraints.lagrangian import AugmentedLagrangian
from .._interop.adapter import Adapter
from .._interop.arrays import readable
from .._interop.inputs import real_array
from .._problems.callables import UserFunction, check_callable
from .._problems.differences import DIFFERENCE_LIMIT
from .._problems.problem import Domain, Problem
from .._problems.vector_functions import Function, Linear, Nonlinear, Stack
from . import arguments
from .patterns import pattern_from

_SCHEMES = ("2-point", "3-point", "cs")
_KINDS = {"eq": (0.0, 0.0), "ineq": (0.0, np.inf)}


class Constraint(NamedTuple):
    """One of them, in a single form. It has either a matrix or a function."""

    name: str
    lower: np.ndarray
    upper: np.ndarray
    matrix: Any = None
    fun: Any = None
    jac: Any = None
    hess: Any = None
    args: tuple[Any, ...] = ()
    sparsity: Any = None


def listed(given: Any) -> Any:
    """``given``, but with an iterator made a list, so that it can be read twice."""
    return list(given) if isinstance(given, Iterator | np.ndarray) else given


def constraints_from(given: Any) -> list[Constraint]:
    if given is None or (isinstance(given, Mapping) and not given):
        return []
    if isinstance(given, Mapping | str) or not isinstance(given, Iterable):
        return [_constraint("constraints", given)]
    return [_constraint(f"constraints[{k}]", each) for k, each in enumerate(given)]


def check_with(constraints: list[Constraint], backend: Backend) -> None:
    """Refuse what cannot be done at this size."""
    for each in constraints:
        if each.matrix is not None and each.matrix.shape[1] != backend.size:
            raise ValueError(
                f"{each.name}.A must have a column for each of the {backend.size} variables, "
                f"but has shape {each.matrix.shape}"
            )
        if each.fun is not None and each.jac is None and each.sparsity is None:
            advice = "finite_diff_jac_sparsity, or a jac that gives a sparse matrix or an operator"
            arguments.refuse_dense(f"{each.name} with no jac", backend, advice, DIFFERENCE_LIMIT)


def constrained(
    problem: Problem, constraints: list[Constraint], domain: Domain, adapter: Adapter
) -> AugmentedLagrangian:
    functions = [_function(each, domain, adapter.with_args(each.args)) for each in constraints]

    def limits(sizes: list[int]) -> np.ndarray:
        return np.hstack([*map(_limits, constraints, sizes)])

    return AugmentedLagrangian(domain, problem, Stack(domain.backend, functions), limits)


def _function(given: Constraint, domain: Domain, adapter: Adapter) -> Function:
    """``adapter`` is this constraint's own, with its ``args``."""
    name, backend = given.name, domain.backend
    if given.matrix is not None:
        return Linear(domain, name, readable(given.matrix, backend.device))

    def wrapped(label: str, role: str, function: Any) -> UserFunction:
        return UserFunction(
            f"{name}.{label}", adapter.callable(role, function), backend, budget=domain.budget
        )

    fun, jac = wrapped("fun", "residual", given.fun), given.jac and wrapped("jac", "jac", given.jac)
    sparsity = (
        None
        if jac or given.sparsity is None
        else pattern_from(f"{name}.finite_diff_jac_sparsity", given.sparsity, adapter)
    )
    hess = given.hess and _weighted_hessian(given.hess, partial(wrapped, "hess", "hess"))
    return Nonlinear(domain, name, (fun, jac), hess, sparsity)


def _weighted_hessian(
    hess: Any, wrap: Callable[[Any], UserFunction]
) -> Callable[[Any, Vector], Any]:
    """The adapter would take y for a direction in x, so it goes round."""
    weights: list[Vector] = []
    function = wrap(lambda x: hess(x, weights[0].copy()))

    def at(x: Any, y: Vector) -> Any:
        weights[:] = [y]
        return function(x)

    return at


def _constraint(name: str, given: Any) -> Constraint:
    if isinstance(given, Mapping):
        return _from_dict(name, given)
    if not isinstance(given, LinearConstraint | NonlinearConstraint):
        advice = " Pass that as bounds." if type(given).__name__ == "Bounds" else ""
        raise TypeError(
            f"{name} must be a LinearConstraint, a NonlinearConstraint or a dict, "
            f"not {type(given).__name__}.{advice}"
        )
    sides = _sides(name, given.lb, given.ub)
    if np.any(np.ravel(given.keep_feasible) & (sides[0] < sides[1])):
        raise ValueError(
            f"{name} has keep_feasible=True, but only bounds hold at every call. Leave it out: "
            "f may return NaN or infinity where it is not defined."
        )
    if isinstance(given, LinearConstraint):
        return Constraint(name, *sides, matrix=given.A)
    check_callable(f"{name}.fun", given.fun)
    hess = None if isinstance(given.hess, HessianUpdateStrategy) else given.hess
    jac, hess = _derivative(f"{name}.jac", given.jac), _derivative(f"{name}.hess", hess)
    return Constraint(name, *sides, None, given.fun, jac, hess, (), given.finite_diff_jac_sparsity)


def _from_dict(name: str, given: Mapping[str, Any]) -> Constraint:
    if missing := {"type", "fun"} - given.keys():
        raise ValueError(f'{name} must have the key "{min(missing)}"')
    sides = _sides(name, *arguments.choose(f'{name}["type"]', given["type"], _KINDS))
    check_callable(f'{name}["fun"]', given["fun"])
    jac, args = _derivative(f'{name}["jac"]', given.get("jac")), given.get("args", ())
    # SLSQP unpacks any sequence.
    args = tuple(args) if np.iterable(args) else (args,)
    return Constraint(name, *sides, fun=given["fun"], jac=jac, args=args)


def _derivative(name: str, given: Any) -> Any:
    if given is None or (isinstance(given, str) and given in _SCHEMES):
        return None
    check_callable(name, given, ", a difference scheme or None")
    return given


def _sides(name: str, lb: Any, ub: Any) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = (
        to_host(real_array(f"{name}.{s}", v)).astype(float).ravel()
        for s, v in (("lb", lb), ("ub", ub))
    )
    if 1 not in (lower.size, upper.size) and lower.size != upper.size:
        raise ValueError(f"{name} has {lower.size} numbers in lb, but {upper.size} in ub")
    lower, upper = np.broadcast_arrays(lower, upper)
    if (wrong := np.flatnonzero(~((lower <= upper) & (lower < np.inf) & (upper > -np.inf)))).size:
        raise ValueError(
            f"{name} must have lb <= ub with a finite number between them, but row {wrong[0]} has "
            f"lb {lower[wrong[0]]} and ub {upper[wrong[0]]}"
        )
    return lower, upper


def _limits(given: Constraint, rows: int) -> tuple[np.ndarray, np.ndarray]:
    if given.lower.size not in (1, rows):
        raise ValueError(f"{given.name} has {rows} rows, but its lb and ub have {given.lower.size}")
    return np.broadcast_to(given.lower, rows), np.broadcast_to(given.upper, rows)
