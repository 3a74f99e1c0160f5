"""A gradient or a Jacobian, dense or sparse, by finite differences with a step for each variable.

A step starts at accuracy^⅓ times the size of its variable (Nocedal and Wright, Numerical
Optimization, 2nd edition (2006), section 8.1). If the estimated error is too large, a better step
is searched for and kept for later points. The differences are central, but for where
`one_sided.py` can do as well.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backends.base import Backend, Vector
from .box import Box
from .dense import all_finite
from .lazy import lazy
from .one_sided import OneSided, values_along_axes
from .stencils import ColumnGroups, GroupedStencil, HostFunction, Stencil, exact_steps
from .step_search import Difference, Limits, search, usual_factor
from .stored import stored

# The most variables for which a dense gradient or Jacobian is differenced, at 2n calls each time.
DIFFERENCE_LIMIT = 1000
# A variable's size is taken to be at least this fraction of min(|x₀|, 1).
FLOOR = 1e-3
# A step from a search is reused until its variable's size or curvature changes by this factor.
STALE = 16.0
# No step is longer than this fraction of max(|x|, 1).
_LONGEST = 0.1


@dataclass
class DifferenceSteps:
    """The state for each variable. Arrays are replaced, never changed in place."""

    floors: np.ndarray | None = stored("floors")
    # The last x, with the steps used there and the errors in the columns that they gave.
    x: np.ndarray | None = stored("x")
    steps: np.ndarray | None = stored("steps")
    errors: np.ndarray | None = stored("errors")
    # Four columns, from the last search: the step, the variable's size, the curvature (negative to
    # force a new search) and the noise in the values.
    found: np.ndarray | None = stored("found")
    # What forward differences need, and whether the last were such.
    one_sided: OneSided = stored("one_sided", OneSided)
    is_one_sided: bool = stored("is_one_sided", False)


class Differencer:
    """Differentiates, on the host, functions that return a float64 vector.

    Their values have a relative error of at least ``accuracy``, and ``wanted`` is the relative
    tolerance of a derivative. The Jacobian is sparse if ``groups`` is set.
    """

    def __init__(
        self,
        backend: Backend,
        box: Box | None,
        accuracy: float,
        wanted: float,
        may_be_one_sided: bool = False,
    ) -> None:
        self.state = DifferenceSteps()
        self.groups: ColumnGroups | None = None
        self._backend, self._box, self._may_be_one_sided = backend, box, may_be_one_sided
        self._accuracy, self._wanted = accuracy, wanted
        self._least_size = backend.tiny / accuracy

    @lazy
    def _bounds(self) -> np.ndarray:
        if self._box is None:
            return np.array([[-np.inf], [np.inf]])
        return np.array([*map(self._backend.to_host, self._box)], float)

    @property
    def have_met_noise(self) -> bool:
        return self.state.found is not None and bool(self.state.found[:, 3].any())

    def note_point(self, x: np.ndarray) -> None:
        """A variable that passes near zero keeps some of the size that it has had."""
        floors, known = FLOOR * np.minimum(abs(x), 1), self.state.floors
        self.state.floors = floors if known is None else np.maximum(known, floors)

    def forget(self) -> None:
        """Have the next Jacobian check its steps, since noise or a wrong result has shown."""
        state = self.state
        state.one_sided.centre = None
        if state.found is not None:
            state.x, state.found = None, state.found * [1, 1, 0, 0] - [0, 0, 1, 0]

    def jacobian(
        self, function: HostFunction, x_on_device: Vector, value: np.ndarray, noise: float = 0.0
    ) -> tuple[Any, np.ndarray]:
        """The Jacobian, and the norm of each column's error. ``noise`` is any measured in f."""
        state, x = self.state, self._backend.to_host(x_on_device)
        if state.errors is not None and state.x is not None and np.array_equal(x, state.x):
            return self.again(function, x, value), state.errors  # A resumed run gets the same bits.
        if state.floors is None:
            self.note_point(x)
        assert state.floors is not None
        sizes = np.maximum(abs(x), state.floors, dtype=np.float64)
        sizes[sizes < self._least_size] = FLOOR
        known = {}
        if not noise and state.one_sided.may_serve(x, state.x, sizes, self._accuracy):
            h = exact_steps(self._accuracy ** (1 / 3) * sizes)
            if (forward := self._forward(function, x, value, h)) is not None:
                moved, changes, columns = forward
                is_free = self._box is None or (self._bounds[0] < x) & (x < self._bounds[1])
                with np.errstate(all="ignore"):
                    errors = state.one_sided.errors(
                        columns, h, x, sizes, value, is_free, self._accuracy
                    )
                if errors is not None:
                    state.x, state.steps, state.errors, state.is_one_sided = x, h, errors, True
                    return columns.T, errors
                known = dict(zip(enumerate(moved.tolist()), changes, strict=True))
        stencil = self._stencil(function, x, value)
        stencil.known = known
        with np.errstate(all="ignore"):
            errors = self._choose_steps(stencil, x, sizes, noise)
        state.x, state.steps, state.errors, state.is_one_sided = x, stencil.steps, errors, False
        return stencil.matrix(), errors

    def again(self, function: HostFunction, x: np.ndarray, value: np.ndarray) -> Any:
        """The Jacobian with the last steps, so that it changes smoothly with x."""
        state = self.state
        assert state.steps is not None
        if state.is_one_sided and (forward := self._forward(function, x, value, state.steps)):
            return forward[2].T
        stencil, everything = self._stencil(function, x, value), np.ones(x.size, bool)
        with np.errstate(all="ignore"):
            stencil.take(everything, state.steps)
        stencil.keep(everything)
        return stencil.matrix()

    def _forward(
        self, function: HostFunction, x: np.ndarray, value: np.ndarray, h: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """The moved variables, the changes in f and the columns; or None if there is no room."""
        one_sided, (lower, upper) = self.state.one_sided, self._bounds
        moved = (x + h if self._box is None else np.where(x + h <= upper, x + h, x - h)).astype(
            x.dtype
        )
        if (
            one_sided.second_derivatives is None
            or one_sided.second_derivatives.shape[1] != value.size
        ):
            return None
        if not (all_finite(moved) and (self._box is None or (lower <= moved).all())):
            return None
        changes = values_along_axes(function, x, moved)
        with np.errstate(all="ignore"):
            changes -= value
            return moved, changes, one_sided.columns(changes, np.subtract(moved, x, dtype=float))

    def _stencil(self, function: HostFunction, x: np.ndarray, value: np.ndarray) -> Stencil:
        # The user's function runs under the user's own settings for floating-point warnings.
        arguments = np.errstate(**np.geterr())(function), x, value, self._bounds
        if self.groups is None:
            return Stencil(*arguments)
        return GroupedStencil(self.groups, self.state.steps is None, *arguments)

    def _choose_steps(
        self, stencil: Stencil, x: np.ndarray, sizes: np.ndarray, noise: float
    ) -> np.ndarray:
        """Fill the stencil's Jacobian, and return the errors in its columns."""
        state, accuracy, size = self.state, self._accuracy, abs(x).astype(np.float64)
        found = state.found = np.zeros((x.size, 4)) if state.found is None else state.found.copy()
        old_step, old_size, old_bend, old_noise = found.T
        old_step *= (old_size < STALE * sizes) & (sizes < STALE * old_size)
        old_step *= old_step >= 2 * np.spacing(abs(x))  # It may be too short to move a larger x.
        steps = np.where(old_step > 0, old_step, accuracy ** (1 / 3) * sizes)
        everything = np.ones(x.size, bool)
        h, first, second = taken = stencil.take(everything, steps)
        stencil.keep(everything)

        # Round-off in a value is set by its largest term, which cancellation can hide.
        terms = first * np.fmin(size / h, accuracy ** (-1 / 3))
        magnitude, term = stencil.magnitudes(np.where(first < np.inf, terms, 0))
        floor = np.maximum(noise, accuracy * (magnitude + term))
        errors = np.maximum(floor, old_noise * (old_step > 0))
        # From three values, the third difference can only be guessed.
        is_good = floor + second / first * second <= self._tolerance(first, second, floor, floor)
        is_significant = floor < 0.03 * (first + second)
        if old_step.any():
            # A search is not repeated nearby, nor anywhere if it found noise, which made it costly.
            is_near = False if state.x is None else abs(x - state.x) < old_step / 2
            bend = second / h / h
            is_alike = (old_bend <= STALE * bend) & (bend <= STALE * old_bend)
            is_good |= (old_step > 0) & (is_near | (old_noise > 0)) & is_alike
        doubtful = ~(is_good & is_significant & (first < np.inf)) | (old_bend < 0)

        is_plain = (
            self._may_be_one_sided
            and self.groups is None
            and len(stencil.second_derivatives) == x.size
        )
        is_plain = is_plain and not (doubtful.any() or old_step.any())
        state.one_sided.centre, state.one_sided.second_derivatives = (
            (x, stencil.second_derivatives) if is_plain else (None, None)
        )
        if doubtful.any():
            ceiling = np.maximum(0.03 * magnitude, 10 * floor)
            limits = Limits(floor, ceiling, _LONGEST * np.maximum(size, 1))

            def take(which: np.ndarray, steps: np.ndarray) -> Difference:
                return self._judged(stencil, which, stencil.take(which, steps), floor)

            start = self._judged(stencil, doubtful, taken, floor)
            best = search(take, stencil.keep, start, limits, doubtful)
            h, errors = best.step, np.where(doubtful, best.error, errors)
            # Only high differences can show noise, and only if no step met the tolerance.
            met = best.error * (best.shortfall > 1) * (self.groups is None)
            is_new = doubtful & best.is_significant
            found[is_new] = np.transpose([h, sizes, best.second / h / h, met])[is_new]
            if self.groups is not None:
                # A zero column would otherwise cost its whole group a search at every point.
                is_zero = doubtful & ~best.is_significant & (first < np.inf)
                old_step[is_zero], old_size[is_zero] = limits.longest[is_zero], sizes[is_zero]
            np.maximum(old_bend, 0, out=old_bend)
        return np.where(h > 0, errors / h, 0)

    def _tolerance(
        self, first: np.ndarray, second: np.ndarray, error: Any, floor: Any
    ) -> np.ndarray:
        """The error allowed in a first difference."""
        # At a minimiser the slope vanishes. Its error then misplaces x by error / second steps,
        # which must be a small fraction of a step and change f by no more than round-off.
        bend = np.maximum(second - 8 * error, 0)
        at_minimum = np.minimum(self._wanted**0.5 * bend, 4 * bend**0.5 * floor**0.5)
        return self._wanted * first + at_minimum

    def _judged(
        self, stencil: Stencil, which: np.ndarray, taken: np.ndarray, floor: Any
    ) -> Difference:
        """The stencil's last trial, with estimates of its errors."""
        h, first, second = taken
        error = np.where(first < np.inf, floor, np.inf)
        if self.groups is None:
            is_visible = which & (floor < first + second) & (first + second < np.inf)
            if is_visible.any():
                error = np.maximum(error, stencil.high_differences(is_visible, h))
            shortfall = error / self._tolerance(first, second, error, floor)
            factor = usual_factor(error, floor)
        else:
            # High differences for one column would double the calls for its whole group. So the
            # truncation error is guessed, and a step near its balance with round-off is accepted.
            bend = np.maximum(second - 8 * floor, 0)
            truncation = np.where(bend > 0, bend / np.maximum(first, bend) * bend, 0)
            factor = np.where(truncation == 0, 256, np.fmax(np.cbrt(floor / truncation), 1 / 256))
            shortfall = (error + truncation) / self._tolerance(first, second, floor, floor)
            shortfall[(factor > 1 / 4) & (factor < 4)] = 0
            factor = np.minimum(factor, 256)
        return Difference(h, first, second, error, np.fmin(shortfall, np.inf), factor)
