"""The default convergence test. It passes when

    x is a minimiser to half the dtype's digits, and correcting any variable by more than that
    would lower f by no more than f's noise. Only noise in the gradient relaxes either part, and
    by no more than it hides.

The Newton step stands for the error in x, so the two parts are that it is short and that it gains
nothing. Noise is taken to be round-off until that fails to explain a step, and is then measured.
Where B is not formed, directions too flat to matter to f are let go.
"""

from enum import IntEnum
from typing import NamedTuple

from .._problems.curvature import Curvature
from .._problems.differenced_curvature import DifferencedCurvature
from .._problems.noise import Line
from .._problems.path import Path
from .._problems.point import Point
from .._problems.probe import probe
from .._problems.problem import Problem
from .._subproblems.step import Step
from .newton_steps import NewtonStep, NewtonSteps
from .resolution import Resolution, weighted_sum

# Only a sound B makes a step that leaves so little of the gradient.
_PROVEN = 1e-2
# A slope within this many deviations of zero is noise.
_DEVIATIONS = 4


class Progress(IntEnum):
    """How the run has been going, which decides how much the test may spend."""

    STEADY = 0
    # A step has not helped.
    STAGNANT = 1
    # No step helps.
    STUCK = 2


class Finding(NamedTuple):
    passes: bool
    newton: NewtonStep
    # Whether it passes with no sound Newton step to pin x down, as where noise hides the way.
    is_inconclusive: bool = False


class ConvergenceTest:
    def __init__(self, problem: Problem, newton_steps: NewtonSteps, path: Path) -> None:
        self._problem, self._newton_steps, self._path = problem, newton_steps, path
        self._eps = problem.backend.eps

    def may_pass(self, point: Point) -> bool:
        """Whether a cheap estimate of the Newton step passes, so that a solve is worth making."""
        resolution = Resolution.at(point, self._path)
        return 0 < resolution.length >= self._newton_steps.estimate(point)

    def examine(self, point: Point, progress: Progress, is_level: bool) -> Finding:
        """Make the test. Where steps have stopped helping, inaccurate derivatives may be to blame,
        so it is repeated with better ones. The run ``is_level`` if its last gain was negligible."""
        problem, is_stuck = self._problem, progress is Progress.STUCK
        if self._path.contraction > _PROVEN:
            problem.state.product_step.length = 0.0  # B may vanish here, and need shorter ones.
        finding = self._test(point, problem.measured_curvature(point), progress)
        if not finding.passes and self._is_too_flat(point, finding.newton, is_level):
            return Finding(True, finding.newton, finding.newton.step.on_boundary)
        if progress and problem.has_differences and not finding.passes:
            if self._is_zero(point):
                return Finding(True, finding.newton, is_inconclusive=True)
            problem.differentiate_afresh(point)
            finding = self._test(point, problem.measured_curvature(point), progress)
        if is_stuck and problem.is_fit and not finding.passes:
            # The residuals' own curvature, which JᵀJ leaves out, may be what holds x in place.
            whole = self._test(point, problem.hessian(point), progress)
            return whole._replace(is_inconclusive=True) if whole.passes else finding
        return finding

    def _test(self, point: Point, curvature: Curvature, progress: Progress) -> Finding:
        problem, resolution = self._problem, Resolution.at(point, self._path)
        newton = self._newton_steps.at(point, curvature, resolution)
        if not newton.is_solved:
            return Finding(False, newton)
        step, is_stagnant = newton.step, progress >= Progress.STAGNANT
        gain, suspects_noise = resolution.gain(point, step), is_stagnant or step.on_boundary
        share = self._path.share(point) if is_stagnant or problem.hints_at_noise else 0.0
        if problem.hints_at_noise or (suspects_noise and gain > problem.noise(point)):
            problem.measure_noise(point, problem.line(point, step.vector, step.factor, share), gain)

        gains_nothing = gain <= problem.noise(point)
        is_short = step.length <= resolution.length and not step.on_boundary
        if gains_nothing and is_short and self._slope_turns(point, curvature, step, resolution):
            # Differences take their steps from |x|, and those are too long if it is only an offset.
            is_offset = self._path.length < 1e-2 * point.scaled_norm
            return Finding(True, newton, is_stagnant or (problem.is_differenced and is_offset))
        # Along a valley of minimisers, the error in differences promises a gain that is not there.
        # A fit goes on, since there it may be the way off a plateau.
        is_in_doubt = is_stagnant and problem.is_differenced and not problem.is_fit
        is_in_doubt |= progress is Progress.STUCK
        if not (suspects_noise and (gains_nothing or is_in_doubt)):
            return Finding(False, newton)
        line = problem.line(point, step.vector, step.factor, share)
        return Finding(self._slope_is_noise(point, step, line), newton, is_inconclusive=True)

    def negligible(self, point: Point) -> float:
        """A few times f's round-off. A constant in f does not add to it."""
        return 64 * self._eps * min(abs(point.value), self._path.fall(point))

    def _is_too_flat(self, point: Point, newton: NewtonStep, is_level: bool) -> bool:
        """Whether the error that is left in x lies in directions too flat to matter to f."""
        B, step = self._problem.measured_curvature(point), newton.step
        resolution, negligible = Resolution.at(point, self._path), self.negligible(point)
        # At a kink no step gains anything either, but the slope stays.
        if B.is_formed or resolution.effect(point) * self._eps**0.25 > negligible:
            return False
        gains_nothing = step.decrease <= negligible
        if not is_level:
            return gains_nothing and step.length <= resolution.length and not newton.is_solved
        cauchy = probe(B, point).inverse_curvature * point.scaled_grad_norm * point.metric.unit
        return cauchy <= 0.1 * resolution.length and (gains_nothing or step.on_boundary)

    def _slope_turns(self, point: Point, B: Curvature, step: Step, resolution: Resolution) -> bool:
        """Whether f is rising again a little way along the step: a check that does not trust B.

        It is needless if B has just proved itself, or was differenced from f's own values.
        """
        problem = self._problem
        if step.length == 0 or problem.is_differenced or self._path.contraction < _PROVEN:
            return True
        # Differences that are too long, or cross a kink, claim a curvature that is not there.
        share = 0.25 if isinstance(B, DifferencedCurvature) else 0.0
        far = max(4 * resolution.length / step.length, 128 * share)
        # The edge of f's domain may be nearer than that.
        for multiple in (far, 4.0):
            beyond = problem.advance(point, step.vector, multiple * step.factor)
            if beyond is None:
                return True
            if problem.differentiate(beyond):
                slope = problem.backend.dot(beyond.free_gradient, step.vector, step.factor)
                return not slope < step.slope * min(1 - share * multiple, 0.0)
        return False

    def _slope_is_noise(self, point: Point, step: Step, line: Line) -> bool:
        """Whether noise in the gradient can account for all of the slope along ``step``."""
        noise = point.gradient_error
        # With no gradient given only f can tell, and it may be unable to.
        is_untold = noise is not None and step.decrease <= self._problem.noise(point)
        if noise is None:
            noise = self._problem.gradient_noise(point, line)
        # A long step along a flat valley must not excuse the slope across it.
        across = point.scaled_grad_norm <= _DEVIATIONS * point.metric.dual_length(noise)
        hidden = _DEVIATIONS * weighted_sum(point, noise, step.vector, step.factor)
        along = abs(step.slope) <= hidden
        if is_untold:
            return along or not step.on_boundary
        return along and (across or not step.on_boundary or self.may_pass(point))

    def _is_zero(self, point: Point) -> bool:
        """Whether f and its slope are nothing beside what moves that do not matter add to it.

        That is a multiple zero, or the edge of a flat region, where differences are all error.
        """
        moves = Resolution.at(point, self._path).moves(point)
        effect = weighted_sum(point, point.free_gradient, moves, 1.0)
        if not 0 <= point.value <= effect / self._eps**0.25:
            return False
        self._problem.backend.xp.copysign(moves, point.gradient, out=moves)
        uphill = self._problem.advance(point, moves, 1.0) or point
        return uphill.value > 100 * point.value + 4 * effect
