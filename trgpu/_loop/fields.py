"""What a result says of a point beside x: f and g, or a fit's residual, bounds and errors."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from .._backends.base import Vector
from .._backends.devices import device_of, move
from .._problems.dense import definite_inverse
from .._problems.jacobians import DenseJacobian, Jacobian, SparseJacobian
from .._problems.lazy import Deferred
from .._problems.objective import Objective, ObjectivePoint
from .._problems.problem import Export
from .._problems.residual import FitPoint, LeastSquares
from .._problems.singular_values import Sigma
from .._sparse.variances import variances

Fields = dict[str, Callable[[], Any]]
# Takes a problem, a point, an export, and False for a callback's state or True for a result.
Describe = Callable[[Any, Any, Export, bool], Fields]
# A sparse J of so few columns and elements is decomposed as a dense one, to twice the digits.
_FEW_COLUMNS, _FEW_ELEMENTS = 500, 10**7


def objective_fields(
    problem: Objective, point: ObjectivePoint, export: Export, is_final: bool
) -> Fields:
    value, gradient = point.value, point.gradient if point.has_gradient else None
    fields: Fields = {"fun": lambda: value, "jac": lambda: export.variables(gradient)}
    if not is_final:
        return fields
    matrix = problem.dense_hessian(point)

    def inverse() -> Any:
        found = None if matrix is None else definite_inverse(matrix)
        return None if found is None else export.array(found)

    return fields | {"hess_inv": lambda: None if matrix is None else Deferred(inverse)}


def fit_fields(
    problem: LeastSquares, point: FitPoint, export: Export, is_final: bool, absolute_sigma: bool
) -> Fields:
    backend, unit, value = problem.backend, problem.value_unit, point.value
    residual = None if math.isnan(point.residual_norm) else point.residual
    gradient = point.gradient if point.has_gradient and problem.knows_gradient else None
    final = cache(partial(_final_jacobian, problem, point))

    def in_units(vector: Vector | None) -> Vector | None:
        if vector is None or unit == 1:
            return vector
        return backend.combine(backend.xp.empty_like(vector), (unit, vector))

    def jac() -> Any:
        jacobian = final()[0]
        if isinstance(jacobian, DenseJacobian):
            return export.array(jacobian.given)
        if isinstance(jacobian, SparseJacobian) and point.jacobian is not None:
            return move(jacobian.given, device_of(point.jacobian.given))
        return jacobian and jacobian.given

    fields: Fields = {
        "fun": lambda: export.residual(in_units(residual), problem.layout.shape),
        "cost": lambda: value * unit * unit,
        "grad": lambda: export.variables(in_units(in_units(gradient))),
        "jac": jac,
    }
    if problem.front_end == "root":
        return fields
    errors = _error_fields(problem, final, export, absolute_sigma)
    return fields | errors | _bound_fields(problem, point, export)


def _final_jacobian(problem: LeastSquares, point: FitPoint) -> tuple[Jacobian | None, float]:
    """J, weighted so that JᵀJ is the cost's curvature; and what stands for ‖r‖² in s².

    With a loss, those give Huber's estimate of the covariance.
    """
    jacobian, backend = point.jacobian, problem.backend
    if jacobian is None or problem.loss is None:
        return jacobian, 2 * point.value
    bends = problem.loss.at(backend, point.residual, problem.value_unit)[2]
    weights = backend.contiguous(backend.xp.maximum(bends, np.finfo(float).eps))
    # A masked residual is zero, where a loss has a curvature of one.
    count, signed, positive = (
        float(total) - jacobian.masked_rows
        for total in (bends.size, backend.xp.sum(bends), backend.xp.sum(weights))
    )
    squares = backend.dot(point.pull, point.pull)
    spread = squares * count * positive / signed**2 if signed > 0 else math.inf
    return jacobian.weighted(weights, point.pull), spread


def _bound_fields(problem: LeastSquares, point: FitPoint, export: Export) -> Fields:
    backend, box, unit = problem.backend, problem.box, problem.value_unit
    x, free_gradient = point.x, point.free_gradient if point.has_gradient else None

    def active_mask() -> Any:
        if box is None:
            return export.variables(backend.xp.zeros(backend.size, int))
        xp = backend.xp
        return export.variables(
            xp.where(xp.equal(x, box.lower), -1, xp.equal(x, box.upper).astype(int))
        )

    def optimality() -> float:
        if free_gradient is None:
            return math.nan
        return backend.largest(free_gradient) * unit * unit

    return {"active_mask": active_mask, "optimality": optimality}


def _error_fields(
    problem: LeastSquares,
    final: Callable[[], tuple[Jacobian | None, float]],
    export: Export,
    absolute_sigma: bool,
) -> Fields:
    backend = problem.backend

    def sigma(squares: float) -> Sigma:
        if absolute_sigma:  # It is 1 in the user's units.
            return lambda spare: 1 / problem.value_unit
        return lambda spare: math.sqrt(squares / spare) if spare > 0 else math.inf

    @cache
    def matrix() -> np.ndarray | None:
        jacobian, squares = final()
        if not isinstance(jacobian, DenseJacobian):
            return None
        return jacobian.covariance(sigma(squares), problem.unfixed())

    def covariance() -> Any:
        return None if (whole := matrix()) is None else export.array(whole)

    def exported(errors: np.ndarray | None) -> Any:
        with backend.activate():
            return None if errors is None else export.variables(backend.from_host(errors))

    def stderr() -> Any:
        jacobian, squares = final()
        if isinstance(jacobian, SparseJacobian):
            errors = partial(_sparse_errors, jacobian.detached(), sigma(squares), problem.unfixed())
            return Deferred(lambda: exported(errors()))
        return None if (whole := matrix()) is None else exported(np.sqrt(whole.diagonal()))

    return {"covariance": covariance, "stderr": stderr}


def _sparse_errors(jacobian: SparseJacobian, sigma: Sigma, free: np.ndarray) -> np.ndarray | None:
    rows = jacobian.on_host()
    if free.size <= _FEW_COLUMNS and math.prod(rows.shape) <= _FEW_ELEMENTS:
        return np.sqrt(jacobian.as_dense().covariance(sigma, free).diagonal())
    errors = np.zeros(free.size)
    if not np.isfinite(rows.data).all():
        return errors + math.nan
    if free.any():
        if (found := variances(rows[:, free])) is None:
            return None
        spare = rows.shape[0] - jacobian.masked_rows - found[1]
        with np.errstate(all="ignore"):
            errors[free] = np.where(np.isinf(found[0]), math.inf, np.sqrt(found[0]) * sigma(spare))
    return errors
