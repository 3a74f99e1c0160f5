"""The route that a robot took, from its odometry and the places that it recognised."""

import numpy as np
import scipy.sparse as sparse

from .base import Array, PointCache, Problem


def _route(poses: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The places, as complex numbers, and the headings of a walk through a square town."""
    reach = 4 * max(1, round(poses**0.5 / 12))
    places, directions = [0j], [1 + 0j]
    for step in range(poses - 1):
        direction = directions[-1]
        if step % 4 == 0:
            ways = direction * np.array([1, 1, 1j, -1j])
            ends = places[-1] + 4 * ways
            direction = rng.choice(ways[np.maximum(abs(ends.real), abs(ends.imag)) <= reach])
        places.append(places[-1] + direction)
        directions.append(direction)
    return np.array(places), np.angle(directions)


def pose_graph(n: int) -> Problem:
    """Weighted squares of the errors in relative poses in the plane, from dead reckoning.

    x holds every position, then every heading. A pose is measured from the one before it, and from
    the last at the same place. An error e in an angle costs 1 − cos e, and the first pose is tied.
    """
    poses = n // 3
    rng = np.random.default_rng(0)
    places, headings = _route(poses, rng)
    order = np.lexsort((places.real, places.imag))
    revisited = places[order[1:]] == places[order[:-1]]
    tails = np.r_[np.arange(poses - 1), order[:-1][revisited]]
    heads = np.r_[np.arange(1, poses), order[1:][revisited]]
    shifts = (places[heads] - places[tails]) * np.exp(-1j * headings[tails])
    shifts += rng.normal(0, 0.05, (tails.size, 2)) @ [1, 1j]
    turns = headings[heads] - headings[tails] + rng.normal(0, 0.01, tails.size)
    shift_weight, turn_weight = 0.05**-2, 0.01**-2
    identity = sparse.eye(poses, format="csr")
    span = identity[heads] - identity[tails]
    gather = span.T.tocsr()
    tie = np.zeros(3 * poses)
    tie[[0, 1, 2 * poses]] = shift_weight, shift_weight, turn_weight

    def split(x: Array) -> tuple[Array, Array]:
        return np.ascontiguousarray(x[: 2 * poses]).view(complex), x[2 * poses :]

    def assemble(forces: Array, levers: Array, torques: Array) -> Array:
        angular = shift_weight * np.bincount(tails, levers, poses) + turn_weight * (
            gather @ torques
        )
        return np.concatenate([shift_weight * (gather @ forces).view(float), angular])

    def terms(x: Array) -> tuple[Array, ...]:
        positions, angles = split(x)
        expected = shifts * np.exp(1j * angles)[tails]
        return expected, span @ positions - expected, span @ angles - turns

    def tangents(x: Array, shared: tuple[Array, ...]) -> tuple[Array, ...]:
        expected, gaps, twists = shared
        return -1j * expected, (expected.conj() * gaps).real, np.cos(twists)

    cache = PointCache(terms, tangents)

    def f(x: Array) -> float:
        _, gaps, twists = cache.shared(x)
        turning = 2 * turn_weight * (np.sin(twists / 2) ** 2).sum()
        return float(0.5 * (shift_weight * np.vdot(gaps, gaps).real + x @ (tie * x)) + turning)

    def grad(x: Array) -> Array:
        expected, gaps, twists = cache.shared(x)
        return assemble(gaps, (gaps.conj() * expected).imag, np.sin(twists)) + tie * x

    def hvp(x: Array, v: Array) -> Array:
        swing, stretch, cosines = cache.curvature(x)
        moves, spins = split(v)
        spin = spins[tails]
        change = span @ moves + swing * spin
        levers = (swing.conj() * change).real + stretch * spin
        return assemble(change, levers, cosines * (span @ spins)) + tie * v

    bearings = np.r_[0, turns[: poses - 1].cumsum()]
    track = np.r_[0, (shifts[: poses - 1] * np.exp(1j * bearings[:-1])).cumsum()]
    return Problem(f, grad, hvp, np.r_[track.view(float), bearings], forget=cache.forget)
