"""The primal-dual active set method, for a piecewise quadratic model inside bounds:

    m(s) = g·s + ½ s·(H + λD²)s + ½ Σ wᵢ dist(Jᵢs, [lᵢ, uᵢ])².

Each pass solves the linear system for one guess at the active rows and bounds, and takes the next
guess from the signs in that solution. Any number of them may change at once. The passes need not
descend, so the best is kept, and a larger λ cures a cycle.

Hintermüller, Ito and Kunisch, The primal-dual active set strategy as a semismooth Newton method,
SIAM J. Optim. 13 (2002).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._preconditioners.penalised import Penalised, Solve
from .._problems.dense import EPS, norm
from .step import Step

# After the second number of passes, nothing is released while anything else is to be held.
_MOST_PASSES, _FREE_PASSES = 8, 3
# A step will do once it gains this share of what it would if the guess were right.
_ENOUGH = 0.1
# Its face is as good as right if under the first share of its bounds would be released, and if its
# wrong rows change m by under the second share of that gain.
_FEW, _SLIGHT = 0.02, 0.1
# λ rises by this factor, so many times at most, while there is no minimiser to be found.
_RISE, _MOST_RISES = 6.0, 30


class Rows(NamedTuple):
    """The terms wᵢ dist(Jᵢs, [lᵢ, uᵢ])²."""

    weights: np.ndarray
    # l and u, as two rows.
    limits: np.ndarray
    # Its signs are a guess at the finite limits that the rows will pass.
    guess: np.ndarray
    # About the size of JᵀWJ, in units of D².
    stiffness: float


class Face(NamedTuple):
    """A guess: each row's weight, or zero if it is inactive; and which variables are free."""

    weights: np.ndarray
    free: np.ndarray


class Solution(NamedTuple):
    s: np.ndarray
    # s·Hs
    curvature: float
    # The face that gave s; and each row's slope there, before s was cut to the bounds.
    face: Face
    slopes: np.ndarray
    # Whether the passes ended before their limit, and on a face that is as good as right.
    is_settled: bool = False
    is_on_face: bool = False


class PiecewiseModel:
    """All is on the host. ``room`` has the bounds on s as two rows, and ``squares`` is D²."""

    def __init__(
        self, matrix: Penalised, g: np.ndarray, rows: Rows, room: np.ndarray, squares: np.ndarray
    ) -> None:
        self.J, self.room, self._matrix, self._g, self._squares = matrix.J, room, matrix, g, squares
        self._weights, self._limits, guess, self._stiffness = rows
        # A row whose limits are equal is active on both sides.
        self._is_point, self._excess = np.equal(*rows.limits), self._excess_at(0 * rows.weights)
        # Whether each is first taken to be below its lower limit, inside, or above its upper one.
        self._sides = np.sign(np.where(self._excess, self._excess, guess)) * ~self._is_point
        self._first = self._face(self._sides, (room[0] < 0) & (room[1] > 0))
        # λ, the solution for it, and the passes so far.
        self.damping, self.passes = 0.0, 0
        # A step that is up to this much longer than the radius is only shortened.
        self.most_excess = 1.5
        self.found: Solution | None = None
        # The last factor, with its face and λ. It has no face if it is only a preconditioner.
        self._factor: tuple[Face | None, float, Solve | None] = None, 0.0, None

    @np.errstate(all="ignore")
    def step(self, radius: float, gradient: np.ndarray, is_late: Callable[[int], bool]) -> Step:
        """The step, which is zero if none lowers m. ``gradient`` is m's at zero."""
        if (found := self._solve(radius, gradient, is_late)) is None:
            return Step(0 * gradient, 1.0, 0.0, 0.0, 0.0, False)
        t = min(radius / (length := self.length(found.s)), 1.0)
        s, decrease = t * found.s, self._decrease(found, t)
        slope = float(gradient @ s)
        is_held = t < 1 or self.damping * length * length > 0.4 * decrease or not found.is_settled
        return Step(s, 1.0, slope, -2 * (decrease + slope), min(length, radius), is_held)

    def _solve(
        self, radius: float, gradient: np.ndarray, is_late: Callable[[int], bool]
    ) -> Solution | None:
        """Raise λ until there is a step, and it is not much longer than ``radius``."""
        damping = self.damping
        for _ in range(_MOST_RISES):
            if last := self.found:
                if (excess := (length := self.length(last.s)) / radius) <= self.most_excess:
                    break
                # A step of Newton's method for the secular equation. On a stiff face that a shorter
                # step would not reach, it would pass a λ that is enough on any face.
                pull = self._squares * last.s / length
                bend = pull @ self._solve_again(pull)
                enough = self.length(gradient / self._squares) / radius
                damping += max(damping, min((excess - 1) / bend, enough) if bend > 0 else 0.0)
            found, least = self._minimise(damping)
            if found:
                self.found, self.damping = found, damping
            elif last or is_late(0):
                break
            else:
                damping = max(self._raised(damping), least)
        return self.found

    def _minimise(self, damping: float) -> tuple[Solution | None, float]:
        """None if the model is not convex on some face, or if no pass lowers it. In that last case,
        also the least λ that would change the passes: about m's curvature along the first."""
        times, J, g, (low, high) = self._matrix.times, self.J, self._g, self.room
        face, sides, s, d = self._first, self._sides, 0 * g, damping * self._squares
        best, most, least = None, 0.0, 0.0
        for count in range(1, _MOST_PASSES + 1):
            self.passes, s = self.passes + 1, s * ~face.free
            targets = np.where(face.weights, np.where(sides > 0, *self._limits[::-1]), 0)
            start = g + times(s) + d * s + (face.weights * (J @ s - targets)) @ J
            if (solve := self._inverse(face, damping)) is None or (move := solve(start)) is None:
                return None, 0.0
            s = (whole := s - move).clip(low, high)
            Hs, rows, blocked = times(whole), J @ whole, s != whole
            guessed, excess = (rows - targets) * (face.weights > 0), self._excess_at(rows)
            hoped = -(g + 0.5 * (Hs + d * whole)) @ whole - (rise := self._rise(guessed, rows))
            least = least or abs(hoped) / (whole @ (self._squares * whole) or np.inf)
            curvature = float(s @ (times(s) if blocked.any() else Hs))
            found = Solution(s, curvature, face, face.weights * excess)
            if (decrease := self._decrease(found) - 0.5 * s @ (d * s)) > most:
                best, most = found, decrease

            push = g + Hs + d * whole + (face.weights * guessed) @ J
            released = ~face.free & (low < high) & np.where(s > low, push > 0, push < 0)
            next_sides = np.sign(excess) * ~self._is_point
            holds_more = blocked.any() or ((next_sides != sides) & (next_sides != 0)).any()
            is_right = not (holds_more or released.any() or (next_sides != sides).any())
            # The first face is the last step's, so it has had no chance to release a bound.
            if is_right or (most > _ENOUGH * hoped > 0 and (count > 1 or not released.any())):
                is_on_face = released.sum() <= _FEW * (~face.free).sum()
                is_on_face &= abs(self._rise(excess, rows) - rise) <= _SLIGHT * abs(hoped)
                return best and best._replace(is_settled=True, is_on_face=bool(is_on_face)), 0.0
            if count > _FREE_PASSES and holds_more:
                released, next_sides = released & False, np.where(next_sides, next_sides, sides)
            sides, face = next_sides, self._face(next_sides, (face.free & ~blocked) | released)
        return best, least

    def _face(self, sides: np.ndarray, free: np.ndarray) -> Face:
        return Face(self._weights * ((sides != 0) | self._is_point), free)

    def _decrease(self, found: Solution, t: float = 1.0) -> float:
        """m(0) − m(ts), with λ = 0."""
        rows = t * (self.J @ found.s)
        smooth = t * (self._g @ found.s + 0.5 * t * found.curvature)
        return -float(smooth + self._rise(self._excess_at(rows), rows))

    def length(self, s: np.ndarray) -> float:
        return norm(np.sqrt(self._squares) * s)

    @np.errstate(all="ignore")
    def correction(self, errors: np.ndarray) -> np.ndarray:
        """The move that undoes these ``errors`` in the solution's active rows."""
        assert self.found is not None
        return -self._solve_again((self.found.face.weights * errors) @ self.J)

    @np.errstate(all="ignore")
    def precondition(self, r: np.ndarray) -> np.ndarray:
        """Roughly the inverse of m's Hessian at s = 0, but positive definite."""
        (weights, free), damping = self._first, self.damping
        for _ in range(_MOST_RISES):
            solve = self._factor[2] if self._factor[0] is None else None
            if solve and (x := solve(r)) is not None:
                return np.where(free, x, r / (self._stiffness * self._squares))
            self._factor = None, 0.0, self._matrix.rough(weights, damping * self._squares, free)
            damping = self._raised(damping)
        return r

    @np.errstate(all="ignore")
    def is_convex_at_zero(self) -> bool:
        return self._inverse(self._first, self.damping) is not None

    def _excess_at(self, rows: np.ndarray) -> np.ndarray:
        return rows - rows.clip(*self._limits)

    def _rise(self, excess: np.ndarray, rows: np.ndarray) -> float:
        """That of the rows' terms. A row's own move keeps digits that its excess may lose."""
        changes = np.where(excess * self._excess > 0, rows, excess - self._excess)
        return 0.5 * float((self._weights * changes) @ (excess + self._excess))

    def _raised(self, damping: float) -> float:
        """Never to less than the round-off in the matrix."""
        return max(_RISE * damping, EPS * self._stiffness)

    def _inverse(self, face: Face, damping: float) -> Solve | None:
        if self._factor[0] is not face or self._factor[1] != damping:
            solve = self._matrix.factorise(face.weights, damping * self._squares, face.free)
            self._factor = face, damping, solve
        return self._factor[2]

    def _solve_again(self, b: np.ndarray) -> np.ndarray:
        assert self.found is not None
        x = (solve := self._inverse(self.found.face, self.damping)) and solve(b)
        return 0 * b if x is None else x
