"""The default stopping test. It keeps one promise:

    x is a minimiser to half the dtype's digits, and correcting any variable by more than that
    would lower f by no more than f's noise. Only noise in the gradient relaxes either part, and
    by no more than it hides.

The Newton step stands for the error in x, so the two parts are that it is short and that it gains
nothing. Noise is taken to be round-off until that fails to explain a step, and is then measured.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from .._models.curvature import Curvature
from .._models.dense import cholesky, cholesky_solve
from .._models.differenced_curvature import DifferencedCurvature
from .._models.model import Model
from .._models.noise import Line
from .._models.point import Point
from .._preconditioners.diagonal import Diagonal
from .._preconditioners.interface import Preconditioner
from .._preconditioners.operator import Operator
from .._steps.exact import Exact
from .._steps.steihaug import Steihaug
from .._steps.step import Step
from .._steps.subproblems import Subproblem, Subproblems
from .journey import Journey
from .limits import Clock
from .resolution import Resolution, weighted_sum

# Up to this size, second derivatives are cheap enough to be looked at whole.
SMALL = 100
# CG resolves the gradient this far below the one that would just pass, since a soft direction
# with a large error hides behind stiff ones with small errors.
_MARGIN = 1e-3
# Only a sound B makes a step that leaves so little of the gradient.
_PROVEN = 1e-2
# A slope within this many deviations of zero is noise.
_DEVIATIONS = 4


class Finding(NamedTuple):
    holds: bool
    newton: Subproblem
    step: Step
    # Whether it holds only because noise hides the rest of the way.
    is_noisy: bool = False

    @property
    def is_pinned(self) -> bool:
        """Whether B has been seen whole, and leaves x no direction in which to be wrong."""
        problem = self.newton.problem
        with np.errstate(all="ignore"):
            return (
                not self.is_noisy
                and isinstance(self.newton.method, Exact)
                and problem.dense.is_definite
            )


class Promise:
    def __init__(
        self, model: Model, subproblems: Subproblems, journey: Journey, clock: Clock, dense: bool
    ) -> None:
        self._model, self._subproblems, self._journey = model, subproblems, journey
        self._clock, self._is_method_dense = clock, dense
        self._is_stuck = False
        self._eps = model.backend.eps

    def may_hold(self, point: Point) -> bool:
        """From the last step's curvature, so that products are spent only near the end."""
        resolution = Resolution.at(point, self._journey)
        if not resolution.length:
            return False
        if not (inverse := self._subproblems.state.inverse_curvature):
            curvature = self._model.measured_curvature(point)
            self.forms_matrix(curvature)  # Formed first, the matrix answers the probe too.
            inverse = self._subproblems.inverse_curvature(point, curvature)
        length = inverse * point.gradient_length
        gain, length = 0.5 * length * point.gradient_length, length * point.metric.unit
        is_fine = length <= max(resolution.relative, self._eps**0.75) * resolution.size
        return length <= resolution.length and (is_fine or gain <= self._model.noise(point))

    def examine(self, point: Point, in_doubt: bool, is_stuck: bool) -> Finding:
        """A run is ``in_doubt`` at the first sign that steps have stopped helping."""
        self._is_stuck = is_stuck
        model = self._model
        finding = self._examine(point, model.measured_curvature(point), in_doubt)
        if finding.holds or not in_doubt:
            return finding
        if model.has_differences:
            model.differentiate_afresh(point)
            finding = self._examine(point, model.measured_curvature(point), True, True)
        if model.is_fit and not finding.holds and (is_stuck or finding.step.on_boundary):
            # The residuals' own curvature, which JᵀJ leaves out, may be what holds x in place.
            whole = self._examine(point, model.hessian(point), True, True)
            finding = whole._replace(is_noisy=True) if whole.holds else finding
        if is_stuck and not finding.holds and self._has_vanished(point):
            return finding._replace(holds=True, is_noisy=True)
        return finding

    def _has_vanished(self, point: Point) -> bool:
        """Whether f is zero to within what corrections that do not matter do to it.

        It has then come to rest at a multiple zero, or at the edge of a flat region, where the
        differences that stand for derivatives are all error.
        """
        journey, slope = self._journey, point.gradient_length / point.metric.unit
        if not (
            self._model.has_differences and slope * journey.distance < _MARGIN * journey.fall(point)
        ):
            return False
        moves = Resolution.at(point, journey).moves(point)
        self._model.backend.xp.copysign(moves, point.gradient, out=moves)
        uphill = self._model.advance(point, moves, 4.0)
        return uphill is not None and 0 <= point.value <= uphill.value - point.value

    def _examine(
        self, point: Point, curvature: Curvature, in_doubt: bool, has_best_gradient: bool = False
    ) -> Finding:
        model, resolution = self._model, Resolution.at(point, self._journey)
        newton, step, is_solved = self._newton_step(point, curvature, resolution)
        # Round-off cannot explain a step that the estimate missed by far, nor rule out a tiny one.
        is_odd = step.on_boundary or step.length <= self._eps**0.75 * resolution.size
        suspects_noise = in_doubt or is_odd or step.length > 1e3 * resolution.length

        gain = resolution.gain(point, step)
        gain -= self._doubt(point, step) if has_best_gradient else 0.0
        share = self._journey.share(point) if in_doubt or model.hints_at_noise else 0.0
        line = partial(model.line, point, step.vector, step.factor, share)
        if model.hints_at_noise or (gain > model.noise(point) and is_solved and suspects_noise):
            model.measure_noise(point, line(), gain)
        if is_solved and gain <= model.noise(point):
            is_short = step.length <= resolution.length and not step.on_boundary
            if is_short and self._slope_turns(point, curvature, step, resolution):
                return Finding(True, newton, step)
        elif not (is_solved and self._is_stuck):
            return Finding(False, newton, step)
        is_noisy = suspects_noise and self._slope_is_noise(point, step, line())
        return Finding(is_noisy, newton, step, is_noisy)

    def _slope_turns(
        self, point: Point, curvature: Curvature, step: Step, resolution: Resolution
    ) -> bool:
        """Whether f is rising again a little way along the step: a witness that does not trust B.

        None is needed if B has just proved itself, or was differenced from f's own values.
        """
        model = self._model
        if step.length == 0 or model.is_differenced or self._journey.contraction < _PROVEN:
            return True
        # Differences across a kink claim a vast curvature, which a longer way does not bear out.
        share = 0.25 if isinstance(curvature, DifferencedCurvature) else 0.0
        far = max(4 * resolution.length / step.length, 128 * share)
        # The edge of f's domain may be nearer than that.
        for multiple in (far, 4.0):
            beyond = model.advance(point, step.vector, multiple * step.factor)
            if beyond is None:
                return True
            if model.differentiate(beyond):
                slope = model.backend.dot(beyond.free_gradient, step.vector, step.factor)
                return not slope < step.slope * min(1 - share * multiple, 0.0)
        return False

    def _slope_is_noise(self, point: Point, step: Step, line: Line) -> bool:
        noise = point.gradient_error
        if noise is None:
            noise = self._model.gradient_noise(point, line)
        elif step.decrease <= self._model.noise(point):
            return True  # With no gradient given only f can tell, and it cannot.
        # A long step along a flat valley must not excuse the slope across it.
        across = point.gradient_length <= _DEVIATIONS * point.metric.dual_length(noise)
        along = abs(step.slope) <= _DEVIATIONS * weighted_sum(
            point, noise, step.vector, step.factor
        )
        return along and (across or not step.on_boundary or self.may_hold(point))

    def _doubt(self, point: Point, step: Step) -> float:
        """How much of the step's gain may be only the error of a differenced gradient."""
        error = point.gradient_error
        return 0.0 if error is None else weighted_sum(point, error, step.vector, step.factor)

    # ---- The Newton step

    def forms_matrix(self, curvature: Curvature) -> bool:
        """Have B at hand as a matrix, if that costs no more than a step of the run has."""
        size = self._model.backend.global_size
        if self._is_method_dense and (size <= 5 or not self._model.is_approximate):
            curvature.matrix()
            return True
        return curvature.is_formed and size <= 10 * SMALL

    def _newton_step(
        self, point: Point, curvature: Curvature, resolution: Resolution
    ) -> tuple[Subproblem, Step, bool]:
        """The subproblem, its step, and whether that was solved to the accuracy wanted."""
        subproblems, size = self._subproblems, self._model.backend.global_size
        is_dense = self.forms_matrix(curvature)
        # Along a flat valley the step ends only at this radius, and gains in proportion to it.
        reach = max(4 * resolution.length, min(self._journey.distance, point.size))
        reach = reach or subproblems.natural_radius(point, curvature) * self._eps**0.5
        effort = subproblems.effort._replace(
            tolerance=self._tolerance(point, curvature, resolution),
            max_iterations=min(10 * size + 50, 10_000),
            faces=SMALL,
        )
        preconditioner = Diagonal(point.metric) if is_dense else self.preconditioner(point)
        problem = subproblems.quadratic(point, curvature, preconditioner, reach, effort)
        before = curvature.products
        newton = subproblems.solve(point, problem, Exact if is_dense else Steihaug)
        step = newton.step(reach)
        is_cut_short = curvature.products - before >= effort.max_iterations or self._clock.ran_out
        return newton._replace(radius=step.length), step, is_dense or not is_cut_short

    def preconditioner(self, point: Point) -> Preconditioner:
        """The run's own. A quasi-Newton B is not to be trusted, but makes a good one."""
        curvature = self._model.curvature(point)
        if self._model.is_approximate and curvature.is_dense:
            factor, backend = cholesky(curvature.matrix()), self._model.backend
            if factor is not None:
                return Operator(
                    point.metric,
                    lambda r: backend.from_host(cholesky_solve(factor, backend.to_host(r))),
                    curvature.source,
                )
        return self._subproblems.preconditioner(point, curvature, renew=False)

    def _tolerance(self, point: Point, curvature: Curvature, resolution: Resolution) -> float:
        """CG's, such that what it leaves of the gradient can break neither part by much."""
        if not point.gradient_length:
            return 1.0
        inverse = self._subproblems.inverse_curvature(point, curvature)
        for_length = _MARGIN * resolution.length / point.metric.unit / inverse
        # A residual r can hide a gain of ‖r‖ ‖x‖, if no variable is wrong by more than its size.
        most_hidden = point.gradient_length / point.metric.unit * resolution.size or math.inf
        moved = weighted_sum(point, point.free_gradient, resolution.moves(point), 1.0)
        for_gain = (self._model.noise(point) + moved) / _MARGIN / most_hidden
        # Half the digits are enough, unless the gradient lies in the smallest variables.
        ample = self._eps**0.5 * min(moved / resolution.relative / most_hidden, 1.0)
        if self._model.backend.global_size <= SMALL // 10:
            return max(ample, self._eps)
        return max(min(for_length / point.gradient_length, for_gain, 0.1), ample, self._eps)
