"""Solves B z = u at a minimiser, accurately, or says why there is no solution to trust.

By the implicit function theorem, that is all that a derivative of the minimiser needs.

Blondel and others, Efficient and modular implicit differentiation, NeurIPS 35 (2022).
"""

import math
from typing import NamedTuple

import numpy as np

from .._backends.base import Vector, power_of_two
from .._krylov.basics import KrylovLimits
from .._krylov.cg import ConjugateGradients, Stop
from .._preconditioners.interface import Preconditioner, SetUp
from .._preconditioners.selection import Selector
from .._problems.curvature import Curvature
from .._problems.dense import SMALL, eigh
from .._problems.metric import Metric
from .._problems.trouble import Breakdown, NumericalTrouble


class NoSolution(Exception):
    """Its text completes a sentence that begins with "the Hessian"."""


class Minimiser(NamedTuple):
    x: Vector
    gradient: Vector
    B: Curvature
    # On the variables that are strictly inside their bounds.
    metric: Metric
    # The distance from the start, which stands for the size of an x near zero.
    distance: float


def solve_with_hessian(
    at: Minimiser, u: Vector, tolerance: float, preconditioner: Selector | SetUp
) -> Vector:
    """z, with zeros for the variables on bounds. A `Selector` may learn more along the way."""
    backend, metric = at.metric.backend, at.metric
    if not (size := metric.dual_length(u)) < math.inf:
        return backend.zeros() + math.nan  # As any other operation passes it on.
    if size == 0:
        return backend.zeros()
    u = _on_face(metric, u, 1 / power_of_two(size))
    try:
        if backend.size <= SMALL:
            z = _by_eigenvectors(at, u)
        else:
            z = _by_conjugate_gradients(at, u, tolerance, preconditioner)
    except NumericalTrouble:
        raise NoSolution("is not finite") from None
    _check(at, u, z)
    return backend.combine(z, (power_of_two(size), z))


def _on_face(metric: Metric, v: Vector, factor: float = 1.0) -> Vector:
    backend = metric.backend
    if metric.free is None:
        return backend.combine(backend.empty(), (factor, v))
    return backend.multiply(backend.empty(), v, metric.free, factor)


def _by_eigenvectors(at: Minimiser, u: Vector) -> Vector:
    """The pseudo-inverse of B, scaled to a unit diagonal so that units do not matter."""
    backend, B = at.metric.backend, at.B.matrix()
    is_free = True if at.metric.free is None else backend.to_host(at.metric.free) > 0
    scale = np.where(is_free & (B.diagonal() > 0), B.diagonal(), np.inf) ** -0.5
    values, vectors = eigh(B * scale * scale[:, None])
    is_kept = abs(values) > 4 * math.sqrt(len(B)) * backend.eps * abs(values).max()
    root = vectors[:, is_kept] * scale[:, None]
    return backend.from_host(root @ (backend.to_host(u) @ root / values[is_kept]))


def _by_conjugate_gradients(
    at: Minimiser, u: Vector, tolerance: float, preconditioner: Selector | SetUp
) -> Vector:
    """CG pauses whenever a better preconditioner may be had, and starts again only if one is."""
    B, metric, backend = at.B, at.metric, at.metric.backend
    selector = preconditioner if isinstance(preconditioner, Selector) else None
    set_up = preconditioner.set_up if isinstance(preconditioner, Selector) else preconditioner
    learns = selector is not None and not selector.has_matrix
    z, residual, target = backend.zeros(), u, tolerance * backend.norm(u)
    left, unit = min(10 * backend.size, 20_000), _unit_of(at)

    def start(M: Preconditioner, limits: KrylovLimits) -> ConjugateGradients:
        return ConjugateGradients(B, residual, M, limits, -1.0, unit)

    def trial(M: Preconditioner, most: int, tolerance: float, goal: float) -> tuple[float, int]:
        run = start(M, KrylovLimits(tolerance, most, 0))
        run.run(math.inf, goal=goal)
        return run.value, run.iterations

    def take_over(cg: ConjugateGradients) -> Vector:
        backend.combine(z, (1.0, z), (unit, cg.z))
        return _on_face(metric, cg.r, -1.0)

    cg, name = None, None
    while left > 0:
        most = left
        if selector is not None and learns:
            selector.renew(B, metric, lambda: metric, trial)
            most = int(min(left, selector.most_products()))
            if cg is not None and selector.state.name != name:
                residual, cg = take_over(cg), None
            name = selector.state.name
        try:
            cg = cg or start(set_up(metric), KrylovLimits(target / backend.norm(residual), 0, 0))
            before = cg.iterations
            cg.limits = cg.limits._replace(max_iterations=before + most)
            # Beyond this length, round-off in B z would be as large as u.
            stop = cg.run(backend.norm(u) / backend.eps**2)
        except Breakdown:
            assert selector is not None
            selector.drop()
            cg, left = None, left - 1
            continue
        left -= cg.iterations - before
        if (
            stop is not Stop.FINISHED
            or cg.iterations < before + most
            or metric.dual_length(cg.r) <= target
        ):
            take_over(cg)
            return z
        if selector is not None and learns:
            selector.note_solve(most)
    raise NoSolution("is singular along the incoming gradient, or too ill-conditioned for CG")


def _unit_of(at: Minimiser) -> float:
    """A power of two near 1 / ‖B‖."""
    backend = at.metric.backend
    v = _on_face(at.metric, backend.noise(backend.empty(), 0, signs=True))
    return power_of_two(backend.norm(v) / (backend.norm(at.B.times(v)) or math.inf))


def _check(at: Minimiser, u: Vector, z: Vector) -> None:
    backend, metric = at.metric.backend, at.metric
    residual = backend.combine(backend.empty(), (1.0, at.B.times(z)), (-1.0, u))
    if not metric.dual_length(residual) <= backend.eps**0.25 * backend.norm(u):
        raise NoSolution("is singular or indefinite along the incoming gradient")
    # Beside a curved valley of minimisers, the gradient that is left gives B a curvature of about
    # ‖g‖ / ‖x‖ along it. That is measured by norms and by elements, since either can overstate it.
    length = backend.norm(z)
    z, gradient = backend.combine(backend.empty(), (1 / length, z)), _on_face(metric, at.gradient)
    by_norms = backend.norm(gradient) / (max(backend.norm(at.x), at.distance) or math.inf)
    with np.errstate(all="ignore"):
        by_elements = float((abs(gradient) * z * z / (abs(at.x) + backend.tiny)).sum())
    if not backend.dot(u, z) / length > 10 * min(by_norms, by_elements):
        raise NoSolution("is singular along the incoming gradient, as nearly as x is known")
