"""What ``auto`` adds to a Krylov step: a learned preconditioner, or a quasi-Newton step instead."""

from .._models.curvature import Curvature
from .._models.model import Model
from .._models.point import Point
from .._preconditioners.choice import Runner
from .._preconditioners.interface import Preconditioner
from .._preconditioners.recycling import Harvest, Recycled
from .._steps.outcome import Outcome
from .._steps.quadratic import Effort
from .._steps.race import wins_race
from .._steps.secant import Secant
from .._steps.step import Step
from .._steps.subproblems import Subproblem, Subproblems
from .pace import FIRST_RUN, Pace, useful_share
from .radius import Radius

_SECANT_ATTEMPTS = 6


class Adaptation:
    def __init__(self, model: Model, subproblems: Subproblems, radius: Radius) -> None:
        self._model, self._subproblems, self._radius = model, subproblems, radius
        self._choice = subproblems.choice
        # Where a matrix or a Jacobian comes with each point, products are the cheap part.
        self._may_pace = model.has_only_products and radius.is_flexible
        # A differenced product costs as much as a step, and teaches less.
        run = FIRST_RUN if self._may_pace and model.has_differences else 0
        self.pace = Pace(left=run, run=run)

    def learn(self, point: Point, curvature: Curvature, digits: float) -> None:
        """Renew the preconditioner, or race another against it."""
        subproblems = self._subproblems

        def race(challenger: Runner, holder: Runner, length: float, margin: float) -> bool:
            first, second = ((self._on_free(point, m), price) for m, price in (challenger, holder))
            effort, radius = subproblems.effort, self._radius.value
            problem = subproblems.quadratic(point, curvature, second[0], radius, effort)
            return wins_race(problem, first, second, length, margin)

        self._choice.renew(curvature, point.metric, digits, race)

    def secant(self, point: Point, curvature: Curvature) -> Subproblem | None:
        """The quasi-Newton step, if one is due."""
        choice, subproblems = self._choice, self._subproblems
        if not (self.pace.left > 0 and len(choice.pairs)):
            return None
        inverse = self._on_free(point, Recycled(choice.base(point.metric), choice.pairs.state))
        effort, radius = subproblems.effort, self._radius.value
        problem = subproblems.quadratic(point, curvature, inverse, radius, effort)
        method = Secant(problem, self._model.box, point.x)
        return Subproblem(problem, method, attempts=_SECANT_ATTEMPTS, is_secant=True)

    def effort(self, point: Point, effort: Effort, digits: float) -> Effort:
        choice = self._choice
        if self.pace.left > 0:
            # A run of quasi-Newton steps with no pair yet begins with the Cauchy step.
            return effort._replace(max_iterations=1, faces=0)
        most = choice.most_products(point.metric, digits)
        harvest = Harvest(self._model.backend, choice.costs.most_pairs) if choice.recycles else None
        return effort._replace(
            max_iterations=int(min(most, effort.max_iterations)), harvest=harvest, is_hasty=True
        )

    def note_step(
        self, subproblem: Subproblem, point: Point, trial: Point, step: Step, outcome: Outcome
    ) -> None:
        choice, pace, problem = self._choice, self.pace, subproblem.problem
        if pace.left:
            choice.note_step(None, 1.0)
            pace.note_secant(point, trial)
            self._radius.loosen(step)
        else:
            products = problem.curvature.products
            if self._may_pace:
                useful = useful_share(point, trial, step, problem)
                useful /= 1 + subproblem.method.restarts
                price = choice.newton_price(products) / choice.secant_price()
                pace.note_newton(point, trial, useful * (self._radius.attempt == 1), price)
            choice.note_step(products, problem.effort.tolerance)
        if not outcome.at_round_off and (pace.left or choice.recycles):
            choice.pairs.note_step(point, trial, problem.effort.harvest, choice.costs.most_pairs)
        elif not choice.recycles:
            choice.pairs.forget()
        if outcome.at_round_off or (pace.left and not len(choice.pairs)):
            pace.stop()

    def forget(self) -> None:
        self._choice.drop()
        self.pace.stop()

    def _on_free(self, point: Point, preconditioner: Preconditioner) -> Preconditioner:
        """For the variables that no gradient holds against a bound."""
        backend, box = self._model.backend, self._model.box
        if box is None:
            return preconditioner
        mask, _ = box.free_mask(backend, point.x)
        return preconditioner.on_face(backend.xp.maximum(mask, point.free_gradient != 0, out=mask))
