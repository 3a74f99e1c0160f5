"""Levenberg-Marquardt: the step solves (B + λD²)s = −g, with λ set by the trust region.

For a fit, B = JᵀJ. A dense J is decomposed, and the step is exact. A sparse B + λD² is factorised
for the last step's λ, and that factor preconditions the search for the new λ, so that a step needs
one factorisation at most. Where a factor would cost too much, the selector puts something cheaper
in its place. A sparse Hessian is treated in the same way, and an operator as in `newton_krylov.py`.

Moré, The Levenberg-Marquardt algorithm: implementation and theory, Lecture Notes in Math. 630
(1978). The limit on λ's fall is in Madsen, Nielsen and Tingleff, Methods for Non-Linear Least
Squares Problems (2004). The correction is akin to the geodesic acceleration of Transtrum and
Sethna, arXiv:1201.5885 (2012).
"""

import math
from functools import partial

from .._backends.base import Vector
from .._preconditioners.interface import SetUp
from .._problems.curvature import Curvature
from .._problems.point import Point
from .._problems.residual import FitPoint
from .._subproblems.davidson import FEWEST_VECTORS, davidson
from .._subproblems.exact import exact
from .._subproblems.gltr import gltr
from .._subproblems.methods import NamedMethod
from .._subproblems.projected import within_bounds
from .._subproblems.proposal import Move, Proposal
from .._subproblems.step import Step, Steps
from .._subproblems.subproblem import Subproblem
from .dense_newton import MOST_CORRECTIONS, shortfall, with_correction
from .forcing import WITH_A_MATRIX
from .newton import NO_LENGTH
from .newton_krylov import NewtonKrylov

# A fit's λ falls to no less than this fraction in a step. Otherwise the variables that the data
# hardly determine would take the whole radius.
_DAMPING_FALL = 1 / 3
_MOST_SOLVES = 8


def _exact_or_gltr(model: Subproblem, set_up: SetUp, radius: float) -> Steps:
    is_direct = model.curvature.is_dense and set_up(model.metric).is_the_metric
    return (exact if is_direct else gltr)(model, set_up, radius)


LM = NamedMethod("lm", _exact_or_gltr)


class LevenbergMarquardt(NewtonKrylov):
    def propose(self, point: Point, radius: float) -> Proposal:
        context, B = self._context, self._problem.curvature(point)
        if B.is_dense and self._problem.is_fit and context.preconditioning.precond is None:
            return with_correction(context, point, self.newton_steps(point, B, radius))
        if not (B.sparsity and context.preconditioning.learns(B)):
            return self.krylov_steps(point, B, radius)
        if not radius:
            radius = self.first_radius(point, B)
            if point.scaled_norm < NO_LENGTH * radius and not context.is_textbook:
                # With no length to go by, allow the whole Newton step, which is often good.
                far = min(radius / self._problem.backend.eps**0.5, context.max_radius)
                proposal = self._damped_steps(point, B, far)
                whole = proposal.step(far)
                if not whole.on_boundary and whole.curvature > 0:
                    return proposal._replace(radius=max(radius, 1.001 * whole.length))
        return self._damped_steps(point, B, radius)

    def accepted(self, move: Move) -> None:
        super().accepted(move)
        if move.proposal.model and move.proposal.model.curvature.sparsity:
            self._context.estimates.multiplier = move.step.multiplier or 0.0

    def _damped_steps(self, point: Point, B: Curvature, radius: float) -> Proposal:
        problem, selector, most = self._problem, self._selector, self._context.limits
        multiplier = self._context.estimates.multiplier
        for solves_left in reversed(range(_MOST_SOLVES)):
            # The selector reads B + λD² if that is due, and `selector.set_up` factorises it.
            model = self.learn(point, B, radius, self._damping(point, multiplier))
            self.ration(model)
            limits = model.limits._replace(tolerance=min(model.limits.tolerance, WITH_A_MATRIX))
            method = self._method.solve
            has_room = most.basis_size >= FEWEST_VECTORS and not selector.is_short_of_memory
            if selector.uses_matrix and has_room:
                least = _DAMPING_FALL * multiplier if problem.is_fit else 0.0
                method = partial(davidson, absolute=not problem.is_fit, least_multiplier=least)
                limits = limits._replace(basis_size=most.basis_size)
            model.limits, solve = limits, within_bounds(method, problem.box, point.x, inexact=True)
            steps = solve(model, selector.set_up, model.radius(radius))
            # A new matrix costs many products. So a solve that was cut short for the sake of a
            # better preconditioner is made again at the same point.
            was_cut_short = B.products + 1 >= limits.max_iterations < most.max_iterations
            if not (was_cut_short and solves_left) or limits.is_late(0):
                break
            selector.note_solve(B.products)
        corrects = selector.uses_matrix and problem.box is None and not self._context.is_textbook
        if corrects and isinstance(point, FitPoint):
            return Proposal(steps, model, radius, correction=partial(self._corrected, model, point))
        return Proposal(steps, model, radius)

    def _damping(self, point: Point, multiplier: float) -> Vector | None:
        """The diagonal λD², or None if λ is zero."""
        metric, backend = point.metric, self._problem.backend
        multiplier *= metric.unit * metric.unit
        if not 0 < multiplier < math.inf:
            return None
        ones = backend.xp.ones(backend.size)
        return multiplier * (ones if metric.weights is None else ones / metric.weights)

    def _corrected(
        self, model: Subproblem, point: FitPoint, trial: Point, step: Step, radius: float
    ) -> tuple[Point, Step]:
        """Bend a disappointing step so that its residual comes nearer to the predicted r + Js.

        That takes one solve with the factor and no new Jacobian: far less than another step.
        """
        problem, backend, metric = self._problem, self._problem.backend, point.metric
        J, weights, predicted = point.jacobian, point.weights, None
        for _ in range(MOST_CORRECTIONS):
            if not (missed := shortfall(problem, point, trial, step)):
                break
            assert isinstance(trial, FitPoint) and J is not None
            error = backend.xp.empty_like(point.residual)
            if predicted is None:
                terms = (1.0, point.residual), (step.factor, J.forward(step.vector))
                predicted = backend.combine(backend.xp.empty_like(error), *terms)
            backend.combine(error, (1.0, predicted), (-1.0, trial.residual))
            if weights is not None:
                backend.multiply(error, error, weights)
            move = self._selector.set_up(metric).apply(J.backward(error), model.gradient_factor)

            # The multiple of the move that removes most of the error, within half the step.
            change = weighted = J.forward(move)
            if weights is not None:
                weighted = backend.multiply(backend.xp.empty_like(change), change, weights)
            wanted, slope, square = backend.dots(change, [error, trial.pull, weighted]).tolist()
            if not 0 < square < math.inf:
                break
            t = min(wanted / square, 0.5 * step.length / metric.unit / metric.length(move))
            if not -t * (slope + 0.5 * t * square) > 0.5 * missed:
                break

            s = backend.combine(move, (t / step.factor, move), (1.0, step.vector))
            length = metric.unit * metric.length(s) * abs(step.factor)
            factor = step.factor * min(radius / length, 1.0)
            better = problem.advance(point, s, factor)
            if better is None or not better.value < trial.value:
                break
            trial, step = better, step._replace(vector=s, factor=factor, length=min(length, radius))
        return trial, step
