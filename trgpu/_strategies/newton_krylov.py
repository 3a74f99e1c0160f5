"""Matrix-free Newton steps with a learned preconditioner: what ``auto`` does for a large problem.

The subproblem is solved by GLTR. Where solves are costly, a preconditioner is learned from products
(`selection.py`), and updated by the pairs (d, Bd) that CG has already paid for. Where Newton steps
do not repay their products, L-BFGS steps with those same pairs take their place (`switching.py`).

One local patch of negative curvature would draw the whole radius to a few variables, fail, and
leave the radius tiny. So each eigenvalue of the projected B is replaced by its magnitude. Beside a
saddle that gives a short step, which the loop extends for as long as f goes on falling.

Nocedal and Wright, Numerical Optimization, 2nd edition (2006), chapter 7 and, for the
modified eigenvalues, section 3.4; Morales and Nocedal, Automatic preconditioning by limited memory
quasi-Newton updating, SIAM J. Optim. 10 (2000).
"""

import math
from functools import partial

from .._backends.base import Vector
from .._preconditioners.diagonal import Diagonal
from .._preconditioners.recycling import Harvest, Recycled
from .._problems.curvature import Curvature
from .._problems.metric import Metric
from .._problems.point import Point
from .._problems.secant_diagonal import SecantDiagonal
from .._subproblems.context import Context
from .._subproblems.gltr import gltr
from .._subproblems.methods import METHODS, NamedMethod
from .._subproblems.projected import within_bounds
from .._subproblems.proposal import Move, Proposal
from .._subproblems.quasi_newton import quasi_newton
from .._subproblems.steihaug import steihaug, trial_solve
from .._subproblems.subproblem import Subproblem
from .forcing import LOOSEST
from .newton import Newton
from .switching import FIRST_RUN, Switching

ABSOLUTE_GLTR = METHODS["gltr"]._replace(solve=partial(gltr, absolute=True))
_QUASI_NEWTON_ATTEMPTS = 6


class NewtonKrylov(Newton):
    def __init__(self, context: Context, method: NamedMethod) -> None:
        super().__init__(context, method)
        self._selector, self._switching = context.preconditioning.selector, Switching()
        self._diagonal = SecantDiagonal()
        # Where a matrix or a Jacobian comes with each point, products are the cheap part.
        self._may_switch = self._problem.has_only_products and not context.is_textbook

    def propose(self, point: Point, radius: float) -> Proposal:
        return self.krylov_steps(point, self._problem.curvature(point), radius)

    def krylov_steps(self, point: Point, B: Curvature, radius: float) -> Proposal:
        problem, selector, switching = self._problem, self._selector, self._switching
        if self._context.preconditioning.has_given_all_back:
            # Steihaug's step needs no more memory on the boundary than inside.
            self._method, self._diagonal.weights = self._method._replace(solve=steihaug), None
        if not self._context.preconditioning.learns(B):
            return self.newton_steps(point, B, radius)
        if self._may_switch and problem.has_differences and not self._context.path.length:
            # A differenced product costs as much as an L-BFGS step, and teaches less.
            # With bounds it teaches less still, since a solve is wasted if the face then changes.
            switching.left = switching.run = FIRST_RUN * (1 if problem.box is None else 3)
        radius = radius or self.first_radius(point, B)
        model = self.learn(point, B, radius)
        if switching.left and len(selector.pairs):
            face, weights = self._unblocked(point), self._diagonal.weights
            has_other = selector.state.name or face.is_scaled
            base = selector.in_use.set_up(face) if has_other else Diagonal(face, weights)
            steps = quasi_newton(model, Recycled(base, selector.pairs.state), problem.box, point.x)
            return Proposal(steps, model, radius, _QUASI_NEWTON_ATTEMPTS, is_quasi_newton=True)

        if switching.left:
            # With no pair yet, L-BFGS begins with the Cauchy step.
            model.limits, faces = model.limits._replace(max_iterations=1), 0
        else:
            self.ration(model)
            faces = 3
        solve = within_bounds(self._method.solve, problem.box, point.x, faces, inexact=True)
        return Proposal(solve(model, selector.set_up, model.radius(radius)), model, radius)

    def learn(
        self, point: Point, B: Curvature, radius: float, damping: Vector | None = None
    ) -> Subproblem:
        """The subproblem at ``point``, once the preconditioner has been brought up to date."""
        model = Subproblem.at(point, B, radius, self.limits(point), self._context.estimates)
        # With a matrix, the step is found on the true boundary whatever the preconditioner.
        trial = partial(trial_solve, model, math.inf if B.sparsity else radius)
        self._selector.renew(B, point.metric, partial(self._unblocked, point), trial, damping)
        B.products = 0
        return model

    def ration(self, model: Subproblem) -> None:
        """End the solve when a better preconditioner falls due, and keep its products as pairs."""
        selector, limits = self._selector, model.limits
        most = min(selector.most_products(), limits.max_iterations)
        model.limits = limits._replace(max_iterations=int(most))
        if selector.recycles:
            model.harvest = Harvest(self._problem.backend, selector.most_pairs)

    def accepted(self, move: Move) -> None:
        super().accepted(move)
        selector, switching, model = self._selector, self._switching, move.proposal.model
        if model is None or not self._context.preconditioning.learns(model.curvature):
            return
        if not (selector.has_matrix or move.start.metric.is_scaled):
            selector.note_multiplier(move.step.implied_multiplier)
        if move.proposal.is_quasi_newton:
            self._state.forcing.term = LOOSEST
        if switching.left:
            selector.note_quasi_newton_step()
            switching.note_quasi_newton(
                move, selector.is_gradient_only or bool(selector.state.name)
            )
        else:
            # With an exact inverse, a Newton step costs hardly more than an L-BFGS step.
            if self._may_switch and (selector.is_gradient_only or not selector.in_use.is_exact):
                switching.note_newton(move, model, selector.is_gradient_only)
            selector.note_solve(model.curvature.products)
        at_round_off, recycles = move.outcome.at_round_off, selector.recycles
        if not at_round_off and (switching.left or recycles):
            harvested = model.harvest.pairs if model.harvest else ()
            own = selector.pairs.note_step(move.start, move.end, harvested, selector.most_pairs)
            for s, y, _ in own if selector.is_gradient_only else ():
                self._diagonal.update(self._problem.backend, s, y)
        elif not recycles:
            selector.pairs.forget()
        # Newton's steps do better where f is lost in round-off, or has no positive curvature.
        if at_round_off or (switching.left and not len(selector.pairs)):
            switching.stop()

    def rejected(self, proposal: Proposal) -> bool:
        if proposal.is_quasi_newton:
            self._switching.stop()
        return proposal.is_quasi_newton

    def states(self) -> dict[str, object]:
        return super().states() | {"switching": self._switching, "diagonal": self._diagonal}

    def _unblocked(self, point: Point) -> Metric:
        """The metric on the variables that no gradient holds against a bound."""
        backend, box = self._problem.backend, self._problem.box
        if box is None:
            return point.metric
        free = box.free_mask(backend, point.x)
        return point.metric.on_face(backend.xp.maximum(free, point.free_gradient != 0, out=free))
