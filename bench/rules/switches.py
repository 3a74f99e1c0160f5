"""How each rule is switched off. No other study of counts reaches inside the library."""

import math
from contextlib import AbstractContextManager
from typing import Any
from unittest.mock import patch

from trgpu._loop import forcing, radius, steps
from trgpu._loop.refinement import Refinement
from trgpu._models.gauss_newton import GaussNewton
from trgpu._preconditioners import choice
from trgpu._steps import gltr, wary
from trgpu._stopping.origin import Origin
from trgpu._stopping.stagnation import Stagnation

# While one of these is entered, its rule is off. Each is entered many times.
SWITCHES: dict[str, AbstractContextManager[Any]] = {
    "extension": patch.object(Refinement, "extended", lambda self, point, *rest: rest[:2]),
    "correction": patch.object(Refinement, "corrected", lambda self, *given: given[2:]),
    "dense-wariness": patch.object(wary, "_ENOUGH", math.inf),
    "lanczos-wariness": patch.object(gltr, "_by_magnitude", lambda values: values),
    "gradual-tightening": patch.object(forcing, "_CARRIED_ABOVE", math.inf),
    "valley-wall": patch.object(forcing, "_loosest", lambda *given: 0.5),
    "fast-growth": patch.object(radius, "_EXACT", 0.0),
    "diagonal": patch.object(choice.Choice, "renew", lambda *given: None),
    "glance": patch.object(choice, "_GLANCE_AFTER", math.inf),
    "lost-variable": patch.object(GaussNewton, "has_lost_a_variable", lambda *given: False),
    "second-chance": patch.object(Stagnation, "allows_retry", lambda *given: False),
    "origin": patch.object(Origin, "if_better", lambda *given: None),
    "basis-on-demand": patch.object(steps, "_SETTLED_AFTER", math.inf),
}
