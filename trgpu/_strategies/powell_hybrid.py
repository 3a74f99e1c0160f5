"""Powell's hybrid method for a square system r(x) = 0 whose Jacobian is sparse or an operator.

The step is Newton's, J s = −r by GMRES, or the dogleg towards it from the Cauchy point of ½‖r‖².
That spares the squared condition of JᵀJ. Where such steps fail, as they do where J is singular,
least-squares steps are taken for a spell that doubles each time.

With no Jᵀ there is neither a Cauchy point nor a least-squares step. Newton's step is then only
shortened, and a spell has no preconditioner, since a short GMRES run keeps clear of J's null space.

Powell, A hybrid method for nonlinear equations, in Numerical Methods for Nonlinear Algebraic
Equations (1970).
"""

import math
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

from .._backends.base import Vector, power_of_two
from .._krylov.gmres import Gmres
from .._preconditioners.diagonal import Diagonal
from .._preconditioners.interface import Preconditioner
from .._problems.equations import SquareJacobian
from .._problems.metric import Metric
from .._problems.point import Point
from .._problems.residual import FitPoint, LeastSquares
from .._problems.stored import stored
from .._problems.trouble import Breakdown
from .._subproblems.context import Context
from .._subproblems.dogleg import dogleg_weights
from .._subproblems.proposal import Move, Proposal
from .._subproblems.step import Step, Steps
from .forcing import WITH_A_MATRIX, Forcing
from .strategy import Strategy

_LOOSEST = 0.1
# A step is of no use if it would leave this fraction of the residual.
_USELESS = 0.7
# One that the region has cut to less than this fraction of the cost is heading for a singular J.
_SLIGHT = 0.01
# With no Jᵀ there is no other way on, so the run ends after this many such steps.
_MOST_SLIGHT_STEPS = 20
_ATTEMPTS = 4


@dataclass
class HybridState:
    forcing: Forcing = stored("forcing", Forcing)
    # Whether the last proposal was a hybrid step.
    is_active: bool = stored("is_active", False)
    # Least-squares steps still to take, and how many the last spell had.
    left: int = stored("left", 0)
    spell: int = stored("spell", 0)
    slight_steps: int = stored("slight_steps", 0)


class _Leg(NamedTuple):
    """A step of ``factor * vector``, and its product with J over ‖r‖."""

    vector: Vector
    factor: float
    image: Vector


class PowellHybrid(Strategy):
    name = "hybrid"
    _problem: LeastSquares

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._state, self._selector = HybridState(), context.preconditioning.selectors[1]

    def propose(self, point: Point, radius: float) -> Proposal | None:
        assert isinstance(point, FitPoint)
        proposal = self._hybrid_steps(point, radius)
        self._state.is_active = proposal is not None
        return proposal

    def accepted(self, move: Move) -> None:
        state, step = self._state, move.step
        was_in_spell, state.left = state.left > 0, max(state.left - 1, 0)
        if math.isnan(move.proposal.newton_length):
            # That work too could have been spared by a factorisation of J.
            model = move.proposal.model
            self._selector.state.excess += model.curvature.products if model else 0
            return None
        state.forcing.update(math.sqrt(move.end.value / (move.start.value or math.inf)), False)
        if step.decrease >= _SLIGHT * move.start.value:
            state.slight_steps = 0
        elif move.outcome.ratio < 0.75:
            state.slight_steps += not self._problem.knows_gradient
            return None if was_in_spell else self._begin_spell()
        if not (step.on_boundary or was_in_spell):
            state.spell = 0

    def rejected(self, proposal: Proposal) -> bool:
        if self._problem.knows_gradient:
            self._begin_spell()
        return self._problem.knows_gradient

    def states(self) -> dict[str, object]:
        return {"hybrid": self._state, **self._selector.states("hybrid.preconditioner")}

    @property
    def is_reported(self) -> bool:
        return self._state.is_active or not self._problem.knows_gradient

    @property
    def preconditioner_name(self) -> str | None:
        return self._selector.state.last_used or None

    def _begin_spell(self) -> None:
        self._state.left = self._state.spell = max(2 * self._state.spell, 1)

    def _hybrid_steps(self, point: FitPoint, radius: float) -> Proposal | None:
        """None calls for a least-squares step."""
        problem, state, has_gradient = self._problem, self._state, self._problem.knows_gradient
        jacobian = problem.curvature(point)
        if (state.left and has_gradient) or not problem.layout.is_square or jacobian.is_dense:
            return None
        J, tightest = SquareJacobian(jacobian), problem.backend.eps**0.25
        tolerance = state.forcing.tolerance(self._context.fall_needed(point))
        tolerance = max(min(tolerance, WITH_A_MATRIX if J.sparsity else _LOOSEST), tightest)
        gmres = self._solve(point, J, tolerance)
        whole, steps = self._dogleg(point, J, gmres)
        is_useful = whole.decrease >= (1 - _USELESS**2) * point.value and whole.length < math.inf
        if has_gradient and not is_useful:
            self._begin_spell()
            return None
        radius = radius or max(point.scaled_norm, 1.001 * whole.length) or point.metric.unit
        is_accurate = gmres.error <= max(WITH_A_MATRIX, tightest)
        proposal = Proposal(
            steps, None, radius, newton_length=whole.length if is_accurate else math.inf
        )
        if has_gradient or state.slight_steps >= _MOST_SLIGHT_STEPS:
            return proposal._replace(attempts=_ATTEMPTS * has_gradient)
        return proposal

    def _solve(self, point: FitPoint, J: SquareJacobian, tolerance: float) -> Gmres:
        """GMRES pauses whenever a better preconditioner may be had, and goes on with that."""
        selector, metric = self._selector, Metric(J.backend)
        limits = self._context.limits._replace(tolerance=tolerance)
        room = 0 if selector.is_short_of_memory else limits.basis_size
        start = partial(Gmres, J.backend, J, point.residual, room, J.accuracy)

        def trial(M: Preconditioner, most: int, tolerance: float, goal: float) -> tuple[float, int]:
            run = start()
            run.run(M, limits._replace(tolerance=max(tolerance, 1 + goal), max_iterations=most))
            return run.error - 1, run.iterations

        gmres, learns = start(), self._context.preconditioning.may_learn and not self._state.left
        while True:
            most, before = limits.max_iterations - gmres.iterations, gmres.iterations
            if learns:
                selector.renew(J, metric, lambda: metric, trial)
                most = int(min(most, selector.most_products()))
            try:
                M = selector.in_use.set_up(metric) if learns else Diagonal(metric)
                gmres.run(M, limits._replace(max_iterations=most))
            except Breakdown:
                if not learns:
                    raise
                selector.drop()
                learns = False
                continue
            selector.note_solve(gmres.iterations - before)
            is_paused = gmres.iterations - before == most and not gmres.is_stagnant
            if (
                not is_paused
                or gmres.error <= tolerance
                or gmres.iterations >= limits.max_iterations
            ):
                return gmres

    def _dogleg(self, point: FitPoint, J: SquareJacobian, gmres: Gmres) -> tuple[Step, Steps]:
        """The whole Newton step, kept inside any bounds, and the dogleg steps towards it."""
        backend, box, metric, r_norm = (
            J.backend,
            self._problem.box,
            point.metric,
            point.residual_norm,
        )
        s, factor, left = gmres.result()
        heading = backend.combine(backend.empty(), (1 / r_norm, point.residual))
        newton = _Leg(s, factor, backend.combine(left, (-1.0, left), (-1.0, heading)))
        if box is not None and box.clip(backend, x := backend.empty(), point.x, s, factor):
            s = backend.combine(x, (1.0, x), (-1.0, point.x))
            newton = _Leg(s, 1.0, backend.combine(left, (1 / r_norm, J.times(s))))

        def as_step(leg: _Leg, on_boundary: bool) -> Step:
            sums = backend.dots(leg.image, [heading, leg.image]).tolist()
            slope, curvature = (r_norm * r_norm * each for each in sums)
            length = abs(leg.factor) * metric.length(leg.vector) * metric.unit
            return Step(leg.vector, leg.factor, slope, curvature, length, on_boundary)

        @cache
        def cauchy_point() -> _Leg | None:
            if not (self._problem.knows_gradient and box is None and point.scaled_grad_norm):
                return None
            descent = Diagonal(metric).apply(point.gradient, -1 / point.scaled_grad_norm)
            product = J.times(descent)
            if not (size := backend.norm(product)) > 0:
                return None
            share = -backend.dot(product, heading, 1 / size) / size
            return _Leg(descent, share * r_norm, backend.combine(backend.empty(), (share, product)))

        def step(radius: float) -> Step:
            if whole.length <= radius or (cauchy := cauchy_point()) is None:
                return whole.within(radius)
            # The Cauchy point is along −D⁻²g, so its angle with a step follows from g·s.
            cosine = -whole.slope / whole.length * metric.unit / point.scaled_grad_norm
            a, b = dogleg_weights(cauchy.factor * metric.unit, whole.length, cosine, radius)
            unit = power_of_two(radius / metric.unit)
            terms = (a * cauchy.factor / unit, cauchy.vector), (b * newton.factor / unit, s)
            image = backend.combine(backend.empty(), (a, cauchy.image), (b, newton.image))
            leg = _Leg(backend.combine(backend.empty(), *terms), unit, image)
            return as_step(leg, True).within(radius)

        whole = as_step(newton, False)
        return whole, step
