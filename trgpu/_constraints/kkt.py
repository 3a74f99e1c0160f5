"""Newton's steps on the regularised KKT conditions, wherever their matrix can be factorised.

The step minimises φ with the constraints made linear, under a damping λ that follows Marquardt's
rule. The Hessian is taken with the multipliers that the last step predicted, since under a large
penalty y + ρr is mostly the constraints' curvature. A second-order correction takes that curvature
out of the step. With y updated after each step, this is stabilised SQP.

Gill and Robinson, A globally convergent stabilized SQP method, SIAM J. Optim. 23 (2013).
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._backends.base import Vector
from .._backends.vector import Table
from .._preconditioners.penalised import Analysis
from .._problems.dense import SMALL, norm
from .._problems.point import Point
from .._problems.stored import stored
from .._strategies.dense_newton import MOST_CORRECTIONS, shortfall
from .._strategies.strategy import Strategy
from .._subproblems.active_set import PiecewiseModel, Rows
from .._subproblems.context import Context
from .._subproblems.proposal import Move, Proposal
from .._subproblems.step import Step
from .lagrangian import AugmentedLagrangian, AugmentedPoint
from .secant import SecantHessian

# λ falls by the first after a good step, and by the second after an exact one. But the more passes
# the step has taken the less it falls, down to the last of these.
_FALL, _STEEP_FALL, _MANY_PASSES, _LEAST_FALL = 5.0, 30.0, 6, 1.2
# A step that takes more has shown the SR1 estimate to be worthless.
_MANY_ATTEMPTS = 3


@dataclass
class KktState:
    # λ, which is zero at first.
    damping: float = stored("damping", 0.0)
    # Where the model held for the last step: whether that minimised it, or was held back by λ.
    is_solved: bool = stored("is_solved", False)
    is_held: bool = stored("is_held", False)
    # What the constraints' curvature added to the scaled residual in that step.
    bend: float = stored("bend", 0.0)


class KktNewton(Strategy):
    name = "sqp"
    _problem: AugmentedLagrangian

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        problem, self._is_small = self._problem, self._problem.backend.size <= SMALL
        self.state, self._analysis = KktState(), Analysis(problem.tally)
        lacks_hessians = problem.base.has_differences or problem.c.has_differenced_curvature
        self._secant = SecantHessian(problem) if self._is_small and lacks_hessians else None
        # Then the convergence test makes a few products, where it would have formed B.
        problem.is_approximate |= self._secant is not None
        problem.inverse_at = self._inverse_at if self._secant or not self._is_small else None
        self._point: Point | None = None
        self._model: PiecewiseModel | None = None

    def propose(self, point: Point, radius: float) -> Proposal | None:
        assert isinstance(point, AugmentedPoint)
        model, most = self._model_at(point), self._context.max_radius
        self._problem.own.is_sqp = model is not None
        if model and (self._secant or self.state.is_held) and not model.is_convex_at_zero():
            # Negative curvature holds λ up. SR1 is apt to invent it, and otherwise the next
            # strategy's trust region makes better use of it.
            self._point = None
            model = self._model_at(point, is_convex=True) if self._secant else None
        # After the first step it is λ, and not the radius, that says how far to go.
        radius = most if self.state.damping else radius or most
        if not (model and (length := self._step(model, point, radius).length)):
            return None
        steps, corrected = partial(self._step, model, point), partial(self._corrected, model, point)
        return Proposal(steps, None, length, correction=corrected, may_extend=False)

    def accepted(self, move: Move) -> None:
        assert isinstance(move.start, AugmentedPoint) and isinstance(move.end, AugmentedPoint)
        own, state, model, ratio = self._problem.own, self.state, self._model, move.outcome.ratio
        own.duals = self._point = self._model = None
        state.is_solved = state.is_held = False
        if move.proposal.model is None and model and (found := model.found):
            own.duals, is_held = (
                self._problem.backend.from_host(found.slopes),
                move.step.on_boundary,
            )
            state.is_solved = abs(ratio - 1) < 0.25 and found.is_on_face and not is_held
            state.is_held = abs(ratio - 1) < 0.1 and is_held
            errors = self._host(move.end.rows.values) - self._predicted
            state.bend = norm(errors * np.sqrt(found.face.weights / own.penalty))
            fall = _STEEP_FALL if abs(ratio - 1) < 0.01 else _FALL
            fall = max(fall ** (1 - (model.passes - 1) / _MANY_PASSES), _LEAST_FALL)
            fall = fall if ratio > 0.75 else 0.5 if ratio < 0.25 else 1.0
            state.damping = max(model.damping / fall, 1e-300)
        if self._secant:
            has_learned = self._secant.update(move.start, move.end)
            # A ratio just under 2 says that the estimate is many times too large.
            if move.attempts > _MANY_ATTEMPTS or (1.8 < ratio < 2 and not has_learned):
                self._secant.discard()

    def rejected(self, proposal: Proposal) -> bool:
        self._point = None
        return self._secant is not None and self._secant.discard()

    def states(self) -> dict[str, object]:
        return {"kkt": self.state} | ({"kkt.secant": self._secant.state} if self._secant else {})

    @property
    def is_reported(self) -> bool:
        return self._problem.own.is_sqp

    @property
    def preconditioner_name(self) -> str | None:
        return None if self._is_small else "factorisation"

    def _model_at(self, point: AugmentedPoint, is_convex: bool = False) -> PiecewiseModel | None:
        if point is self._point:
            return self._model
        problem, own, host, metric = self._problem, self._problem.own, self._host, point.metric
        jacobians, self._point, self._model = problem.c.jacobians(point.rows), None, None
        has_matrices = all(J.is_dense or J.sparsity for J in jacobians)
        if not (self._is_small or (has_matrices and self._context.preconditioning.may_learn)):
            return None
        hessians = problem.hessians(point, problem.best_multipliers(point), self._is_small)
        hessians = self._secant.in_place_of(hessians, is_convex) if self._secant else hessians
        weights = np.ones(point.x.size) if metric.weights is None else host(metric.weights)
        if matrix := self._analysis.matrix(
            hessians, jacobians, squares := metric.unit**2 / weights
        ):
            box = np.array([*map(host, problem.box)] if problem.box else [[-np.inf], [np.inf]])
            c, y, penalties = map(host, (point.rows.values, own.y, problem.penalties))
            limits = np.array([host(problem.lower), host(problem.upper)]) - c - y / penalties
            rows = Rows(penalties, limits, host(problem.best_multipliers(point)), own.penalty)
            g, room = host(point.base.gradient) * own.has_objective, box - host(point.x)
            self._model = PiecewiseModel(matrix, g, rows, room, squares)
            self._model.damping = min(self.state.damping, own.penalty) or own.slope / own.length
        self._point = point
        return self._model

    def _step(self, model: PiecewiseModel, point: AugmentedPoint, radius: float) -> Step:
        step = model.step(radius, self._host(point.gradient), self._context.limits.is_late)
        s = np.asarray(step.vector)
        backend, self._predicted = (
            self._problem.backend,
            self._host(point.rows.values) + model.J @ s,
        )
        # So that a variable which reaches a bound is put exactly on it.
        s = s + 4 * backend.eps * s * (s == model.room).any(axis=0)
        return step._replace(vector=backend.from_host(s))

    def _corrected(
        self, model: PiecewiseModel, point: AugmentedPoint, trial: Point, step: Step, radius: float
    ) -> tuple[Point, Step]:
        """Bend a disappointing step so that its active rows come nearer to the predicted c + Js."""
        problem, s = self._problem, self._host(step.vector)
        if not math.isfinite(trial.value):
            # Damping would turn the step to the gradient, and jam it at the edge of f's domain.
            model.most_excess = math.inf
        longest = min(step.length, self._context.max_radius - step.length)
        for _ in range(MOST_CORRECTIONS):
            assert isinstance(trial, AugmentedPoint)
            if not shortfall(problem, point, trial, step):
                break
            move = model.correction(self._host(trial.rows.values) - self._predicted)
            if not 0 < model.length(move) < longest:
                break
            better = problem.advance(point, vector := problem.backend.from_host(s := s + move), 1.0)
            if better is None or not -math.inf < better.value < trial.value:
                break
            trial, step = better, step._replace(vector=vector)
        return trial, step

    def _inverse_at(self, point: AugmentedPoint, r: Vector) -> Vector:
        """A preconditioner for the loop's own solves with B, as in its convergence test."""
        model, x = self._model_at(point), self._host(r)
        return self._problem.backend.from_host(model.precondition(x) if model else x)

    def _host(self, vector: Table) -> np.ndarray:
        return self._problem.backend.to_host(vector).astype(float, copy=False)
