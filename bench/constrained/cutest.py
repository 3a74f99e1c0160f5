"""The small constrained CUTEst problems of S2MPJ, and the test of a solution."""

from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy.optimize import Bounds, lsq_linear

from ..cutest.s2mpj import Evaluator, definition, groups_of, load
from .model import Array, Model

MOST_VIOLATION, VALUE_TOLERANCE = 1e-6, 1e-5


def names(suite: str) -> list[str]:
    return (Path(__file__).parent / f"{suite}.txt").read_text().split()


def model_of(name: str) -> Model:
    source, objective = definition(name), load(name, bounded=True)
    rows = [Evaluator(source, group) for group in groups_of(source, source.congrps)]

    @lru_cache(maxsize=4)
    def derivatives(point: bytes) -> tuple[Array, ...]:
        return tuple(
            map(
                np.array, zip(*(row.derivatives(np.frombuffer(point)) for row in rows), strict=True)
            )
        )

    lower, upper = (np.ravel(side).astype(float) for side in (source.clower, source.cupper))
    assert objective.hess is not None and objective.bounds is not None
    return Model(
        objective.f,
        objective.grad,
        objective.hess,
        lambda x: np.array([row.value(x) for row in rows]),
        lambda x: derivatives(x.tobytes())[0].copy(),
        lambda x, y: np.tensordot(y, derivatives(x.tobytes())[1], 1),
        np.where(lower > -1e20, lower, -np.inf),
        np.where(upper < 1e20, upper, np.inf),
        Bounds(*objective.bounds),
        objective.x0,
    )


def is_kkt_point(model: Model, x: Array) -> bool:
    """Whether multipliers of the right signs, on the rows that are active, cancel the gradient."""
    g, rows = model.grad(x), np.vstack([model.jac(x), np.eye(x.size)])
    values = np.r_[model.c(x), x]
    lower, upper = np.r_[model.lower, model.bounds.lb], np.r_[model.upper, model.bounds.ub]
    at_lower, at_upper = values - lower <= MOST_VIOLATION, upper - values <= MOST_VIOLATION
    if not (np.isfinite(g).all() and np.isfinite(rows).all()):
        return False
    left, is_active = g, at_lower | at_upper
    if is_active.any():
        signs = np.where(at_lower, -np.inf, 0)[is_active], np.where(at_upper, np.inf, 0)[is_active]
        normals = rows[is_active].T / (np.linalg.norm(rows[is_active], axis=1) + 1e-300)
        left = g + normals @ lsq_linear(normals, -g, signs, "bvls", tol=1e-14).x
    return bool(abs(left).max() <= 1e-6 * max(1, abs(g).max()))
