"""A second-order correction for dense steps, which brings one back to the floor of a curved valley.

A straight step along such a valley climbs its wall. The gradient there points almost wholly across
the valley, where B is large and has hardly changed, so the old B gives the way back down.
"""

import numpy as np

from .._backends.base import Vector
from .._models.dense import norm
from .quadratic import Quadratic


def correct(problem: Quadratic, s: np.ndarray, gradient: Vector) -> tuple[np.ndarray, float]:
    """The dense step s with a correction for the ``gradient`` at its end, and the promised gain."""
    with np.errstate(all="ignore"):
        values, vectors, _ = problem.dense.spectrum
        pull = problem.lower_gradient(gradient) @ vectors
        # This shift keeps the correction under half the step, and out of the soft directions.
        shift = 2 * norm(pull) / norm(s)
        correction = -pull / (abs(values) + shift)
        gain = -float(correction @ (pull + 0.5 * abs(values) * correction))
        return s + vectors @ correction, gain
