"""Conjugate gradients on B z = −g, with one reduction an iteration.

After h = B d, one pass gives d·h, r·h, h·h and the true r·r. These predict the next r·r, and so β,
which lets a second pass update z, r and d together. Every Krylov step method is built on this.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

from .._backends.base import Vector
from .._models.quadratic import Quadratic
from .._models.state import NumericalTrouble
from .step import Step, boundary_root


class Stop(Enum):
    # The residual is small enough, or the iterations or the time have run out.
    FINISHED = auto()
    # In these two z is the last iterate inside the region, and d leads out of it.
    BOUNDARY = auto()
    NEGATIVE_CURVATURE = auto()


class Descent(NamedTuple):
    """The model along the first direction d₀, which is steepest descent unless preconditioned."""

    slope: float
    curvature: float
    length: float

    def cauchy_scalars(self, radius: float) -> Step:
        """The Cauchy step as a multiple of d₀, without its vector."""
        along = Step(None, 1.0, self.slope, self.curvature, self.length, False)
        reach = radius / self.length
        if self.curvature * reach > -self.slope:
            return along.scaled(-self.slope / self.curvature)._replace(on_boundary=False)
        return along.scaled(reach)

    def cauchy_step(self, problem: Quadratic, radius: float) -> Step:
        direction = problem.precondition(problem.gradient, -problem.gradient_factor)
        return self.cauchy_scalars(radius)._replace(vector=direction)


class ConjugateGradients:
    """Holds z, r, d and the last product, and no more unless asked to keep the residuals."""

    def __init__(self, problem: Quadratic, kept_residuals: int = 0) -> None:
        self.problem = problem
        backend = self._backend = problem.backend
        self._weights = problem.krylov_weights
        self.z, self.r, self.d = backend.empty(), backend.empty(), backend.empty()
        self.h: Vector | None = None
        self.iterations = 0
        self.descent = Descent(0.0, 0.0, 0.0)
        # m(z); d·Bd; r·M⁻¹r now, and as predicted; and z·z, z·d, d·d in the region's norm.
        self.value = 0.0
        self.curvature = self.rho = self._next_rho = 0.0
        self._zz = self._zd = self._dd = 0.0
        # r·r, r·h and h·h in the norm of the stopping test, and the r·r to reach.
        self._residual_sums = self.weighted_sums = (0.0, 0.0, 0.0)
        self._target = 0.0
        # For Lanczos to take over from: each residual, until there are too many, and its scalars.
        self._room = kept_residuals
        self.residuals: list[Vector] | None = [] if kept_residuals else None
        self.record: list[tuple[float, float]] = []
        self._start()

    def _start(self) -> None:
        problem = self.problem
        vectors = (self.z, self.r, self.d, problem.gradient)
        self._backend.run("cg_start", vectors, (problem.gradient_factor,))
        if problem.operator is not None:
            self.d = problem.precondition(self.r, -1.0)
            self._next_rho = problem.preconditioned_square(self.r, self.d, -1.0)
            if self._next_rho <= 0:
                raise NumericalTrouble(problem.operator_source, "is not positive definite")
        elif self._weights is not None:
            self._backend.multiply(self.d, self.d, self._weights)

    def run(self, radius: float, *, only_z: bool = False) -> Stop:
        """Iterate inside ``radius``. After a BOUNDARY stop it can go on in a larger one.

        With ``only_z``, the last iteration saves time by leaving r and d behind.
        """
        effort = self.problem.effort
        while True:
            if self.h is None:
                self.measure()
            if not self.rho > 0:
                return Stop.FINISHED
            if self.curvature <= 0:
                return Stop.NEGATIVE_CURVATURE
            alpha = self.rho / self.curvature
            if not self._zz + alpha * (2 * self._zd + alpha * self._dd) < radius * radius:
                return Stop.BOUNDARY
            self.iterations += 1
            rr, rh, hh = self._residual_sums
            predicted = rr + alpha * (2 * rh + alpha * hh)
            # The prediction cancels, so it cannot vouch for a fall of more than seven digits.
            doubt = 1e-14 * rr
            converged = predicted + doubt <= self._target
            last = converged or self.iterations >= effort.max_iterations
            last = last or effort.out_of_time(self.iterations)
            self._advance(alpha, only_z and last)
            if not last and predicted < doubt:
                last = self._residual_square() <= self._target
            if last:
                return Stop.FINISHED

    def measure(self) -> None:
        """The product and the reduction of one iteration."""
        problem, backend = self.problem, self._backend
        if problem.first_product is None:
            self.h = problem.curvature.times(self.d)
        else:
            self.h, problem.first_product = problem.first_product, None
        factor = (problem.curvature_factor,)
        if self._weights is None:
            dh, rh, hh, rr = backend.run("cg_sums", (self.r, self.d, self.h), factor)
            self.weighted_sums = self._residual_sums = (rr, rh, hh)
        else:
            vectors = (self.r, self.d, self.h, self._weights, self.z)
            dh, rwh, hwh, rwr, rh, hh, rr, zd, dd = backend.run("cg_sums_weighted", vectors, factor)
            self.weighted_sums = self._residual_sums = (rwr, rwh, hwh)
            if problem.diagonal is not None:
                self._residual_sums, self._zd, self._dd = (rr, rh, hh), zd, dd
        if not math.isfinite(dh + hh):
            raise NumericalTrouble(problem.curvature.source)
        self.curvature = dh
        self.rho = self.weighted_sums[0]
        if problem.operator is not None:
            self.rho = self._next_rho
            self._zd, self._dd = problem.metric.inners(self.d, [self.z, self.d]).tolist()
        if not problem.is_preconditioned:
            # d·d = r·r + β² d·d takes the measured r·r, as the predicted one may have cancelled.
            self._dd += self.rho
        if self.iterations == 0:
            tolerance = problem.effort.tolerance
            self._target = tolerance * tolerance * self._residual_sums[0]
            self.descent = Descent(-self.rho, dh, math.sqrt(self._dd))
        if self.residuals is not None:
            self.residuals.append(self.r)
            self.record.append((self.rho, dh))

    def _advance(self, alpha: float, only_z: bool) -> None:
        problem, backend = self.problem, self._backend
        self.value -= 0.5 * alpha * self.rho
        self._zz += alpha * (2 * self._zd + alpha * self._dd)
        h, self.h = self.h, None
        if only_z:
            backend.combine(self.z, (1.0, self.z), (alpha, self.d))
            return
        if self.residuals is not None and len(self.residuals) >= self._room:
            self.residuals = None
        r = self.r
        if self.residuals is not None:
            self.r = backend.empty()
        alpha_h = alpha * problem.curvature_factor
        if problem.operator is not None:
            backend.combine(self.z, (1.0, self.z), (alpha, self.d))
            backend.combine(self.r, (1.0, r), (alpha_h, h))
            del h
            y = problem.precondition(self.r)
            self._next_rho = problem.preconditioned_square(self.r, y)
            backend.combine(self.d, (self._next_rho / self.rho, self.d), (-1.0, y))
            return
        rr, rh, hh = self.weighted_sums
        next_rho = max(rr + alpha * (2 * rh + alpha * hh), 0.0)
        beta = next_rho / rr
        vectors, scalars = (self.r, self.z, self.d, r, h), (alpha, alpha_h, beta)
        if self._weights is None:
            backend.run("cg_update", vectors, scalars)
        else:
            backend.run("cg_update_weighted", (*vectors, self._weights), scalars)
        self._zd = beta * (self._zd + alpha * self._dd)
        self._dd *= beta * beta

    def _residual_square(self) -> float:
        norm = self.problem.metric.dual_length(self.r)
        return norm * norm

    def boundary_multiple(self, radius: float) -> float:
        """The τ for which z + τd is on the boundary."""
        return boundary_root(self._zz, self._zd, self._dd, radius)

    def point(self, out: Vector, tau: float = 0.0) -> Step:
        """z + τd as a step. Its length and slope are measured, since recurrences drift."""
        problem, backend = self.problem, self._backend
        s = backend.combine(out, (1.0, self.z), (tau, self.d)) if tau else self.z
        value = self.value + tau * (0.5 * tau * self.curvature - self.rho)
        slope = backend.dot(problem.gradient, s, problem.gradient_factor)
        return Step(s, 1.0, slope, 2 * (value - slope), problem.metric.length(s), tau > 0)
