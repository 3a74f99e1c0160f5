"""A search for a lower value of f, made wherever derivatives alone cannot vouch for x.

It is the poll of a direct search, at every scale from x's resolution up to x's size. It finds what
a Newton step cannot: the far side of noise or of a plateau, and the way off a flat saddle.

Kolda, Lewis and Torczon, Optimization by direct search, SIAM Review 45 (2003).
"""

import math
from collections.abc import Iterator
from itertools import chain
from operator import attrgetter

import numpy as np

from .._backends.base import Vector
from .._problems.dense import SMALL
from .._problems.noise import MOST_NOISE
from .._problems.path import Path
from .._problems.point import Point
from .._problems.problem import Problem
from .._subproblems.step import Step
from .resolution import Resolution
from .section import Section

# Each move along a line is this many times the last.
_GROWTH = 16.0
# Up to this many variables are polled one by one; or `SMALL`, if differences cost as much anyway.
_FEW = 20
_MIXTURES = 3


class Poll:
    def __init__(self, problem: Problem, point: Point, resolution: Resolution) -> None:
        self._problem, self._backend, self._point = problem, problem.backend, point
        self._resolution, self._effect = resolution, resolution.effect(point)
        # What noise and moves that do not matter may do to f; and the same, or the largest gain
        # that has been put down to noise.
        self._margin = self.roughness = problem.noise(point) + self._effect
        # Long moves that have left f as it was.
        self._level: list[Vector] = []

    def lower_point(self, newton: Step | None) -> Point | None:
        sizes = self._backend.contiguous(self._backend.xp.maximum(abs(self._point.x), 1))
        steps = [newton.vector * newton.factor] if newton else []
        directions = chain(steps, self._directions(sizes))
        found = (self._lowest_along(self._point, each, sizes) for each in directions)
        return self.confirmed(min(found, key=attrgetter("value")))

    def confirmed(self, lower: Point) -> Point | None:
        """``lower``, if its gain is real. Only a modest estimate of the noise at x is believed."""
        problem, point, gain = self._problem, self._point, self._point.value - lower.value
        # In a narrow valley, the slopes overstate what short moves can gain.
        most = MOST_NOISE * abs(point.value)
        is_clear = gain > min(problem.noise(point), most) + min(self._effect, most)
        if is_clear and self.is_significant(gain, lower) and problem.differentiate(lower):
            return lower
        self.roughness = max(self.roughness, gain)
        return None

    def is_significant(self, change: float, point: Point) -> bool:
        """Whether f's noise, measured afresh at ``point``, is too small to explain ``change``."""
        problem, most = self._problem, change / 16
        line = problem.line(point, point.x, 1e-4, 1.0)
        return bool(line.noise(lambda x: problem.evaluate(x).value, point.value, most) < most)

    def _directions(self, sizes: Vector) -> Iterator[Vector]:
        problem, backend, point = self._problem, self._backend, self._point
        is_small = backend.global_size <= (SMALL if problem.is_differenced else _FEW)
        if is_small:
            for index in range(-backend.offset, backend.global_size - backend.offset):
                yield sizes * (backend.xp.arange(backend.size) == index)
        else:
            slopes = abs(point.free_gradient) * sizes
            yield sizes * (slopes == backend.largest(slopes))
            yield sizes * (point.gradient == 0) * backend.noise(backend.empty(), 0)
        yield from problem.flat_directions(point, lambda s: Section(problem, point, s).point(1))
        # Moves that have no effect one at a time may have one together.
        level, weights = self._level[:], np.random.default_rng(0)
        for _ in range(_MIXTURES if is_small and len(level) > 1 else 0):
            yield sum((move * weights.random() ** 2 for move in level), backend.zeros())

    def _lowest_along(self, start: Point, direction: Vector, sizes: Vector) -> Point:
        problem, backend, eps = self._problem, self._backend, self._backend.eps
        with np.errstate(all="ignore"):
            if not 0 < (largest := backend.largest(direction / sizes)) < math.inf:
                return start
            # A move of t = 1 changes one variable by its size, and none by more.
            direction = backend.contiguous(direction / largest)
            least = eps**2 if backend.global_size <= _FEW else eps**0.5
            moves = self._resolution.moves(self._point) + sizes * least
            first = _GROWTH ** -math.floor(math.log(backend.largest(direction / moves), _GROWTH))
        f = Section(problem, start, direction)
        # Where f is still level, on either side.
        reaches = [self._walk(f, sense * first, 1.0) for sense in (1, -1)]
        if start is not self._point:
            return f.lowest
        f(largest)  # If the direction is a step, this is its end.
        # A plateau may be wider than x, and a variable at zero has given no hint of its units.
        is_unsized = problem.is_differenced and backend.dot(direction, start.x) == 0
        for t in reaches:
            if abs(t) == 1:
                self._walk(f, t, eps**-2 if is_unsized and reaches == [1, -1] else _GROWTH**3)
        lowest = f.lowest
        for t in reaches if lowest.value >= start.value - self._margin else ():
            # The slopes of the other variables may be different elsewhere on a plateau.
            if abs(t) * _GROWTH**2 >= 1 and (other := f.point(t / 2)) is not start:
                self._level.append(direction * t)
                if problem.differentiate(other):
                    beyond = self._lowest_along(other, other.free_gradient * sizes * sizes, sizes)
                    lowest = min(lowest, beyond, key=attrgetter("value"))
        return lowest

    def _walk(self, f: Section, t: float, farthest: float) -> float:
        """Lengthen t until f has risen twice running. Gives the last t at which f was level."""
        here, margin, rises, last, level = f(0.0), self._margin, 0, 0.0, 0.0
        while rises < 2 and abs(t) <= farthest:
            # A real rise grows with the move, as round-off that exceeds the margin does not.
            has_grown = f(t) - here >= 0.5 * _GROWTH * (f(last) - here)
            rises = rises * has_grown + 1 if f(t) > here + margin else 0
            if abs(f(t) - here) <= margin:
                level = t if level == last else level
            elif f(t) < min(here, f(last)):
                farthest = min(max(farthest, _GROWTH * abs(t)), self._backend.eps**-2)
            elif rises == 1 and f(t) - here > _GROWTH**3 * max(abs(f(last) - here), margin):
                # That is no parabola but the edge of a plateau, where f may dip before it rises.
                edge = f.crossing(here + margin, last, t)[0]
                level = edge if level == last else level
            last, t = t, _GROWTH * t
        return level


def origin_if_better(problem: Problem, point: Point, path: Path) -> tuple[bool, Point | None]:
    """No step is short beside an x that tends to zero, so such a run tries the origin itself.

    Gives whether x is near enough to try it; and the origin, if f is no higher and far flatter.
    """
    backend = problem.backend
    if not 0 < point.x_norm <= backend.eps**0.4 * path.largest_x_norm:
        return False, None
    zeros = backend.zeros()
    if problem.box is not None and problem.box.excludes(backend, zeros):
        return True, None
    origin = problem.evaluate(zeros)
    is_level = origin.value <= point.value + problem.noise(point) and problem.differentiate(origin)
    return True, origin if is_level and origin.grad_norm <= 1e-3 * point.grad_norm else None
