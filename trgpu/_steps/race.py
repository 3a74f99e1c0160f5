"""Judges two preconditioners by how far each lowers one model, for one price."""

import math
from dataclasses import replace

from .._models.trouble import NumericalTrouble
from .._preconditioners.choice import Runner
from .conjugate_gradients import ConjugateGradients
from .quadratic import Quadratic

# The challenger has finished once its residual has fallen by this factor.
_FINISH = 0.03


def wins_race(
    problem: Quadratic, challenger: Runner, holder: Runner, length: float, margin: float
) -> bool:
    """The challenger may spend ``length``, and the holder ``margin`` times what it has spent."""
    value, spent = _descend(problem, challenger, length, _FINISH, -math.inf)
    return value < 0 and value < _descend(problem, holder, margin * spent, 0.0, value)[0]


def _descend(
    problem: Quadratic, runner: Runner, allowance: float, tolerance: float, goal: float
) -> tuple[float, float]:
    """The model's value where CG ends, and the price of getting there."""
    preconditioner, price = runner
    iterations = max(round(allowance / price), 1)
    effort = problem.effort._replace(tolerance=tolerance, max_iterations=iterations)
    try:
        cg = ConjugateGradients(replace(problem, preconditioner=preconditioner, effort=effort))
        cg.run(problem.largest_radius, goal=goal)
    except NumericalTrouble:
        return 0.0, 0.0
    return cg.value, max(cg.iterations, 1) * price
