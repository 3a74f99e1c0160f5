"""The Newton step, solved accurately enough to stand for the error in x."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from .._backends.base import Vector
from .._preconditioners.diagonal import Diagonal
from .._preconditioners.interface import SetUp
from .._preconditioners.operator import Operator
from .._problems.curvature import Curvature
from .._problems.dense import SMALL, cholesky, cholesky_solve
from .._problems.point import Point
from .._problems.probe import probe
from .._subproblems.context import Context
from .._subproblems.exact import exact
from .._subproblems.methods import NamedMethod
from .._subproblems.projected import within_bounds
from .._subproblems.proposal import Proposal
from .._subproblems.steihaug import steihaug
from .._subproblems.step import Step
from .._subproblems.subproblem import Subproblem, natural_radius
from .limits import Clock
from .resolution import Resolution

# CG resolves the gradient this far below the one that would just pass, since a soft direction
# with a large error hides behind stiff ones with small errors.
_MARGIN = 1e-3


class NewtonStep(NamedTuple):
    proposal: Proposal
    step: Step
    # False if the iterations or the time ran out first.
    is_solved: bool


class NewtonSteps:
    def __init__(self, context: Context, clock: Clock, method: NamedMethod) -> None:
        self.context, self._problem = context, context.problem
        self._eps = context.problem.backend.eps
        self._clock, self._method = clock, method

    def estimate(self, point: Point) -> float:
        """The step's length, from the last step's curvature or else from one product."""
        if not (inverse := self.context.estimates.inverse_curvature):
            curvature = self._problem.measured_curvature(point)
            if not self._method.is_updated:
                self.forms_matrix(curvature)  # Formed first, the matrix answers that product too.
            inverse = probe(curvature, point).inverse_curvature
        return inverse * point.scaled_grad_norm * point.metric.unit

    def forms_matrix(self, curvature: Curvature) -> bool:
        """Have B at hand as a matrix, if that costs no more than a step of the run has."""
        size = self._problem.backend.global_size
        if self._method.is_dense and (size <= 5 or not self._problem.is_approximate):
            curvature.matrix()
            return True
        return curvature.is_formed and size <= 10 * SMALL

    def at(self, point: Point, B: Curvature, resolution: Resolution) -> NewtonStep:
        problem, path, estimates, preconditioning, limits, *_ = self.context
        is_dense = self.forms_matrix(B)
        # Along a flat valley the step ends only at this radius, and gains in proportion to it.
        reach = max(4 * resolution.length, min(path.length, point.scaled_norm))
        reach = reach or natural_radius(point, B) * self._eps**0.5
        # All of its solves together cost a fraction of what the run has.
        tally, size = problem.tally, problem.backend.global_size
        most = min(10 * size + 50, max(50, tally.products * 0.25) if size > SMALL else math.inf)
        last = tally.products + most
        limits = limits._replace(
            tolerance=self._tolerance(point, resolution),
            max_iterations=int(most),
            out_of_time=lambda count: tally.products >= last or self._clock.expired(count),
        )
        if not is_dense and preconditioning.learns(B):
            preconditioning.selector.refresh(B, point.metric)
        set_up = Diagonal if is_dense else self.preconditioner(point)
        model = Subproblem.at(point, B, reach, limits, replace(estimates))
        solve = within_bounds(exact if is_dense else steihaug, problem.box, point.x, SMALL)
        proposal = Proposal(solve(model, set_up, model.radius(reach)), model)
        step = proposal.step(reach)
        is_solved = is_dense or not (tally.products >= last or self._clock.ran_out)
        return NewtonStep(proposal._replace(radius=step.length), step, is_solved)

    def preconditioner(self, point: Point) -> SetUp:
        """The run's own. A quasi-Newton B is not to be trusted, but makes a good one."""
        B, backend = self._problem.curvature(point), self._problem.backend
        is_given = self._problem.is_approximate and B.is_dense
        if not is_given or (factor := cholesky(B.matrix())) is None:
            return self.context.preconditioning.at(point, B)

        def solve(r: Vector) -> Vector:
            return backend.from_host(cholesky_solve(factor, backend.to_host(r)))

        return partial(Operator, solve, B.source)

    def _tolerance(self, point: Point, resolution: Resolution) -> float:
        """CG's tolerance, such that its residual can hide little of the step's length or gain."""
        # A residual r can hide a gain of ‖r‖ ‖x‖, if no variable is wrong by more than its size.
        most_hidden = point.scaled_grad_norm / point.metric.unit * resolution.size or math.inf
        effect = resolution.effect(point)
        # Half the digits are enough, unless the gradient lies in the smallest variables.
        ample = max(self._eps**0.5 * min(effect / resolution.relative / most_hidden, 1), self._eps)
        if self._problem.backend.global_size <= SMALL // 10 or not point.scaled_grad_norm:
            return ample
        for_length = _MARGIN * resolution.length / (self.estimate(point) or math.inf)
        for_gain = (self._problem.noise(point) + effect) / _MARGIN / most_hidden
        return max(min(for_length, for_gain, 0.1), ample)
