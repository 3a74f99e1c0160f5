"""The Gauss-Newton model for ``least_squares`` and ``root``: f = ½‖r‖², g = Jᵀr and B = JᵀJ."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._backends.base import Vector, power_of_two
from .callables import Guard, UserFunction
from .column_scaling import ColumnScaling
from .differenced_curvature import DifferencedCurvature
from .differences import DIFFERENCE_LIMIT
from .equations import DifferencedJacobian
from .jacobians import DenseJacobian, Jacobian, Linearisation, OperatorJacobian, jacobian_from
from .losses import Loss
from .point import Point
from .problem import Domain, Problem
from .residual_layout import ResidualLayout
from .singular_values import SingularValues
from .stencils import ColumnGroups
from .stored import stored

# An operator with no transpose is formed as a matrix if it has at most this many columns.
_FEW_COLUMNS = 100


@dataclass(eq=False)
class FitPoint(Point):
    """A point with its residual and Jacobian."""

    residual: Vector = field(init=False)
    # The cost's derivative in each residual, and √(2 cost). With no loss they are r and ‖r‖.
    pull: Vector = field(init=False)
    residual_norm: float = math.nan
    # With ``jac=True``: the Jacobian returned with the residual, and the number of that call.
    given_jacobian: Any = None
    call: int = 0
    jacobian: Jacobian | None = None
    # With a loss: each residual's weight in B, and J with its rows so weighted.
    weights: Vector | None = None
    weighted: Jacobian | None = None


@dataclass
class FitState(ColumnScaling):
    # r and J are divided by this, so that their products neither overflow nor underflow. It is 1
    # unless the first residual is very large or small.
    unit: float = stored("unit", 0.0)
    # With a loss: the least weight of a residual in B, as a fraction of its weight in the gradient.
    caution: float = stored("caution", 1.0)


class LeastSquares(Problem[FitPoint]):
    """A nonlinear least-squares problem, or a system of equations.

    ``jac`` is True if ``residual`` returns the Jacobian too, and None for finite differences.
    ``sparsity`` maps the number of residuals to a CSC pattern, by which columns are then grouped.
    """

    point_type = FitPoint
    value_source = "residual"
    is_fit = True

    def __init__(
        self,
        domain: Domain,
        residual: UserFunction,
        jac: UserFunction | bool | None,
        front_end: str,
        sparsity: Callable[[int], Any] | None = None,
        loss: Loss | None = None,
    ) -> None:
        super().__init__(domain, is_differenced=jac is None)
        self.front_end, self.loss, backend = front_end, loss, self.backend
        self._residual, self._comes_with_jacobian = residual, jac is True
        self._jac = jac if isinstance(jac, UserFunction) else None
        self.gradient_source = self.curvature_source = (self._jac or residual).name
        self._sparsity = sparsity
        self._state = FitState()
        self.layout = ResidualLayout(backend, residual.name)
        # Why a system cannot be solved without Jᵀ, if it cannot.
        self.needs_transpose: str | None = None
        self._products = 0
        self._guards = (
            Guard("jac's matvec", backend, 1, self.budget),
            Guard("jac's rmatvec", backend, 1, self.budget),
        )

    @property
    def own_state(self) -> FitState:
        return self._state

    @property
    def value_unit(self) -> float:
        return self._state.unit or 1.0

    def counts(self) -> tuple[int, int, int]:
        jacobians = self._residual if self._comes_with_jacobian else self._jac
        return self._residual.calls, getattr(jacobians, "calls", 0), self._products

    def _count_product(self) -> None:
        self._products += 1

    def _call_residual(self, point: FitPoint) -> Vector:
        output = self._residual(point.shaped)
        if self._comes_with_jacobian:
            if not isinstance(output, tuple | list) or len(output) != 2:
                raise TypeError(
                    "with jac=True, residual must return (residual, Jacobian), "
                    f"but returned {type(output).__name__}"
                )
            (output, point.given_jacobian), point.call = output, self._residual.calls
        return self.layout.vector_from(output)

    def _residual_at(self, x: Vector) -> Vector:
        """For differences, where there is no ``jac``."""
        return self.layout.vector_from(self._residual(x.reshape(self.shape)))

    def _value(self, point: FitPoint) -> float:
        backend, state, loss = self.backend, self._state, self.loss
        given = self._call_residual(point)
        norm, weights = backend.norm(given), None
        if loss is not None and norm < math.inf:
            roots, weights, _ = loss.at(backend, given)
            norm = loss.scale * backend.norm(roots)
        if not state.unit:
            state.unit = 1.0 if backend.eps**0.5 < norm < backend.eps**-0.5 else power_of_two(norm)
        point.residual = backend.combine(backend.xp.empty_like(given), (1 / state.unit, given))
        point.pull = (
            point.residual
            if weights is None
            else backend.multiply(weights, weights, point.residual)
        )
        point.residual_norm = norm / state.unit
        return 0.5 * point.residual_norm * point.residual_norm

    def _gradient(self, point: FitPoint, is_nearby: bool) -> Vector:
        if is_nearby or (self._comes_with_jacobian and self._residual.calls != point.call):
            self._value(point)
        jacobian = point.jacobian = self._jacobian(point, is_nearby)
        if jacobian.has_transpose and self.knows_gradient:
            try:
                return jacobian.backward(point.pull)
            except NotImplementedError:
                pass  # That is how SciPy's LinearOperator says that it has no rmatvec.
        is_few = self.backend.size <= _FEW_COLUMNS and not self.backend.distributed
        if isinstance(jacobian, OperatorJacobian) and is_few and self.front_end == "root":
            point.jacobian = jacobian.as_dense()
            return point.jacobian.backward(point.pull)
        if obstacle := self.needs_transpose or (
            not self.layout.is_square and "a system that is not square"
        ):
            raise self._lack_of_transpose(obstacle)
        self.knows_gradient = False
        return point.residual

    def _lack_of_transpose(self, obstacle: str) -> Exception:
        if not self.is_differenced:
            return TypeError(
                f"jac returned an operator with matvec but no rmatvec; {obstacle} needs both"
            )
        limit = (
            "refuses comm"
            if self.backend.distributed
            else f"is for at most {DIFFERENCE_LIMIT} variables"
        )
        return ValueError(
            f"jac=None {limit} with {obstacle}, but there are {self.backend.global_size}. "
            "Use jac_sparsity, or a jac that returns a sparse matrix or an operator."
        )

    def _jacobian(self, point: FitPoint, is_nearby: bool) -> Jacobian:
        assert self.layout.shape is not None
        backend, errors = self.backend, None
        setting = Linearisation(
            backend,
            self.gradient_source,
            point.residual,
            1 / self.value_unit,
            self.layout.masked,
            self._count_product,
        )
        if self._jac is not None:
            given = self._jac(point.shaped)
        elif self._comes_with_jacobian:
            given, point.given_jacobian = point.given_jacobian, None
        elif self._sparsity or (backend.size <= DIFFERENCE_LIMIT and not backend.distributed):
            given, errors = self._differenced_jacobian(point, is_nearby)
        else:
            return DifferencedJacobian(self._differenced_products(point), setting)
        return jacobian_from(given, setting, (self.layout.shape, self.shape), self._guards, errors)

    def _differenced_products(self, point: FitPoint) -> DifferencedCurvature:
        backend, factor = self.backend, 1 / self.value_unit
        centre = Point(point.x, None, (), x_norm=backend.norm(point.x))
        centre.gradient = point.residual
        return DifferencedCurvature(
            backend,
            "residual",
            lambda x: backend.combine(backend.empty(), (factor, self._residual_at(x))),
            centre,
            self.box,
            backend.eps,
            self.state.product_step,
            self._columns,
        )

    def _differenced_jacobian(
        self, point: FitPoint, is_nearby: bool
    ) -> tuple[Any, np.ndarray | None]:
        backend, unit, differences = self.backend, self.value_unit, self._differences
        if self._sparsity and differences.groups is None:
            differences.groups = ColumnGroups(self._sparsity(point.residual.size))

        def on_host(x: np.ndarray) -> np.ndarray:
            return backend.to_host(self._residual_at(backend.from_host(x))).astype(np.float64)

        value = backend.to_host(point.residual).astype(np.float64) * unit
        if is_nearby:
            return differences.again(on_host, backend.to_host(point.x), value), None
        # Errors in r and in J are taken to be independent of the residuals that they multiply.
        typical = backend.norm(point.pull) if self.loss else point.residual_norm
        typical /= math.sqrt(value.size)
        noise = min(self.state.noise / (typical or math.inf), math.sqrt(self.state.noise))
        rows, errors = differences.jacobian(on_host, point.x, value, noise * unit)
        point.gradient_error = backend.from_host(errors / unit * typical)
        return rows, errors / unit

    def curvature(self, point: FitPoint) -> Jacobian:
        """JᵀWJ, where W = I unless there is a robust loss.

        The loss's second derivative vanishes for outliers, a poor model far from a solution. So W
        is kept above a fraction of the weights of iteratively reweighted least squares.
        """
        assert point.jacobian is not None
        if self.loss is not None and point.weighted is None:
            _, slopes, bends = self.loss.at(self.backend, point.residual, self.value_unit)
            point.weights = self.backend.xp.maximum(
                bends, self.backend.combine(slopes, (self._state.caution, slopes))
            )
            point.weighted = point.jacobian.weighted(point.weights, point.pull)
        return self.tally.of(point.weighted or point.jacobian)

    def _natural_scale(self, point: FitPoint) -> Vector | None:
        assert point.jacobian is not None
        return self._state.scale(point.jacobian, point.x, point.residual_norm)

    def learn(self, old: FitPoint, new: FitPoint) -> None:
        super().learn(old, new)
        fall = max(1 - new.value / (old.value or math.inf), 0.0)
        self._state.caution = min(max(10 * fall, self.backend.eps**0.5), 1.0)
        self._state.note_step(self.backend, old.x, new.x, isinstance(new.jacobian, DenseJacobian))

    def noise(self, point: FitPoint) -> float:
        # A step can also seem to gain by fitting the noise in n of the residuals.
        each = self.state.noise / (point.residual_norm or math.inf)
        return super().noise(point) + min(self.backend.global_size * each * each, point.value)

    def has_lost_a_variable(self, old: FitPoint, new: FitPoint) -> bool:
        assert old.jacobian is not None
        if old.jacobian.column_norms is None or new.value == 0:
            return False
        # A column that shrinks only in proportion to the residual has not vanished.
        return bool(self.lost_variables(old, new, new.residual_norm / old.residual_norm).any())

    def lost_variables(self, old: FitPoint, new: FitPoint, fall: float = 1.0) -> Any:
        """Which columns of J have all but vanished in a step."""
        assert old.jacobian is not None and new.jacobian is not None
        before, after = old.jacobian.column_norms, new.jacobian.column_norms
        if before is None or after is None:
            return self.backend.zeros() > 0
        return after < before * (self.backend.eps**0.5 * fall)

    def is_degenerate(self, point: FitPoint) -> bool:
        assert point.jacobian is not None
        if (norms := point.jacobian.column_norms) is None:
            return False
        backend = self.backend
        effects = norms * backend.xp.maximum(abs(point.x), 1)
        is_idle = backend.to_host(effects <= backend.eps**0.25 * point.residual_norm)
        if (is_idle & self.unfixed()).any():
            return True
        return (found := self._singular_values(point)) is not None and found.undetermined.any()

    def flat_directions(self, point: FitPoint, moved: Callable[[Vector], FitPoint]) -> list[Vector]:
        backend, found = self.backend, self._singular_values(point)
        if found is None:
            return []
        flat = [*found.flattest(backend.eps)]
        if flat and self.is_differenced:
            # J is mostly error in these directions, so a step along them takes long differences.
            sizes, pairs = np.maximum(abs(backend.to_host(point.x)), 1), []
            for row in flat:
                move = 0.1 * row / (abs(row / sizes).max() or 1)
                ends = (moved(backend.from_host(sense * move)) for sense in (1, -1))
                a, b = (end if math.isfinite(end.value) else point for end in ends)
                pairs.append([backend.to_host(a.x - b.x), backend.to_host(a.residual - b.residual)])
            moves, changes = (np.array(each, float) for each in zip(*pairs, strict=True))
            flat += [found.step_with(moves, changes, backend.to_host(point.residual), backend.eps)]
        return [*map(backend.from_host, flat)]

    def _singular_values(self, point: FitPoint) -> SingularValues | None:
        jacobian, free = point.jacobian, self.unfixed()
        if isinstance(jacobian, DenseJacobian) and free.any():
            return jacobian.singular_values(free)
        return None

    def unfixed(self) -> np.ndarray:
        """Which variables are not fixed by equal bounds."""
        if self.box is None:
            return np.ones(self.backend.size, bool)
        return self.backend.to_host(self.box.lower < self.box.upper)
