"""The Cauchy step: the model's minimiser along steepest descent, for one product."""

from dataclasses import replace

from .._models.quadratic import Quadratic
from .conjugate_gradients import ConjugateGradients
from .step import Step, StepMethod


class Cauchy(StepMethod):
    def __init__(self, problem: Quadratic) -> None:
        super().__init__(problem)
        cg = ConjugateGradients(replace(problem, operator=None, diagonal=None))
        cg.measure()
        self._direction, self._descent = cg.d, cg.descent

    def step(self, radius: float) -> Step:
        return self._descent.cauchy_scalars(radius)._replace(vector=self._direction)
