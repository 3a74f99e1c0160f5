"""Cameras and the points that they see, refined together."""

import numpy as np
import scipy.sparse as sparse
from scipy.spatial import KDTree

from .base import Array, PointCache, Problem
from .grids import side_for

_EYE = np.eye(3)


def _outer(a: Array, b: Array) -> Array:
    return a[:, :, None] * b[:, None]


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("mi,mi->m", a, b)[:, None]


def _skew(a: Array) -> Array:
    return np.cross(_EYE, a[:, None])


def _rotate(turn: Array, ray: Array) -> Array:
    """By the quaternion (1, turn). It is not normalised, since projection ignores length."""
    return (1 - _dot(turn, turn)) * ray + 2 * (_dot(turn, ray) * turn + np.cross(turn, ray))


def _second_derivatives(turn: Array, ray: Array, force: Array, stiffness: Array) -> Array:
    """Each sighting's Hessian in (turn, ray), from a gradient and Hessian in the rotated ray."""
    by_turn = _outer(turn, ray) - _outer(ray, turn) + _dot(turn, ray)[..., None] * _EYE - _skew(ray)
    by_ray = (1 - _dot(turn, turn))[..., None] * _EYE + 2 * (_outer(turn, turn) + _skew(turn))
    jacobian = np.concatenate([2 * by_turn, by_ray], axis=2)
    blocks = jacobian.swapaxes(1, 2) @ stiffness @ jacobian
    bend = _outer(force, ray) + _outer(ray, force) - _dot(force, ray)[..., None] * _EYE
    mixed = _outer(force, turn) - _outer(turn, force) + _dot(force, turn)[..., None] * _EYE
    mixed -= _skew(force)
    blocks[:, :3, :3] += 2 * bend
    blocks[:, :3, 3:] += 2 * mixed
    blocks[:, 3:, :3] += 2 * mixed.swapaxes(1, 2)
    return blocks


def bundle_adjustment(n: int) -> Problem:
    """Σ √(1 + ‖r‖²) over reprojection errors r in pixels, for an aerial survey, from a rough fit.

    Each point is seen by its six nearest cameras, and one match in fifty is false. Satellite fixes
    of the cameras' positions settle the frame.
    """
    focal, fix_error, views = 1000.0, 0.01, 6
    side = max(3, side_for(n // 300, 2))
    cameras = side**2
    points = max(6, n // 3 - 2 * cameras)
    rng = np.random.default_rng(0)
    stations = np.column_stack([*np.indices((side, side)).reshape(2, -1), np.zeros(cameras)])
    stations += 0.1 * rng.standard_normal(stations.shape)
    ground = rng.uniform([-0.5, -0.5, 2.5], [side - 0.5, side - 0.5, 3.5], (points, 3))
    truth = np.concatenate([0.05 * rng.standard_normal((cameras, 3)), stations, ground]).ravel()
    seen_by = KDTree(stations).query(ground, views)[1].ravel()
    rows = sparse.identity(2 * cameras + points, format="csr")
    turns = rows[seen_by]
    rays = rows[2 * cameras + np.arange(points).repeat(views)] - rows[cameras + seen_by]
    gather = sparse.kron(turns, sparse.eye(6, 3)) + sparse.kron(rays, sparse.eye(6, 3, -3))
    gather = gather.tocsr()
    scatter = gather.T.tocsr()
    fixes = truth + fix_error * rng.standard_normal(truth.size)
    trust = (np.arange(truth.size) // (3 * cameras) == 1) / fix_error**2

    def project(x: Array) -> tuple[Array, ...]:
        turn, ray = np.hsplit((gather @ x).reshape(-1, 6), 2)
        seen = _rotate(turn, ray)
        return turn, ray, seen[:, 2:], seen[:, :2] / seen[:, 2:]

    spread = np.where(rng.uniform(size=(seen_by.size, 1)) < 0.02, 20, 0.5)
    observed = focal * project(truth)[3] + spread * rng.standard_normal((seen_by.size, 2))

    def terms(x: Array) -> tuple[Array, ...]:
        turn, ray, depth, image = project(x)
        error = focal * image - observed
        loss = np.sqrt(1 + _dot(error, error))
        force = focal / (loss * depth) * np.hstack([error, -_dot(error, image)])
        return loss, turn, ray, force, depth, image

    def blocks(x: Array, shared: tuple[Array, ...]) -> Array:
        loss, turn, ray, force, depth, image = shared
        lens = np.concatenate([np.tile(np.eye(2), (len(image), 1, 1)), -image[..., None]], axis=2)
        lens *= (focal / depth)[..., None]
        stiffness = (lens.swapaxes(1, 2) @ lens - _outer(force, force)) / loss[..., None]
        stiffness[:, 2] -= force / depth
        stiffness[:, :, 2] -= force / depth
        return _second_derivatives(turn, ray, force, stiffness)

    cache = PointCache(terms, blocks)

    def f(x: Array) -> float:
        return float(cache.shared(x)[0].sum() + 0.5 * (trust @ (x - fixes) ** 2))

    def grad(x: Array) -> Array:
        _, turn, ray, force, *_ = cache.shared(x)
        by_turn = _dot(turn, ray) * force + _dot(force, turn) * ray - _dot(force, ray) * turn
        pulls = np.hstack([2 * (by_turn + np.cross(ray, force)), _rotate(-turn, force)])
        return scatter @ pulls.ravel() + trust * (x - fixes)

    def hvp(x: Array, v: Array) -> Array:
        pulls = np.einsum("mij,mj->mi", cache.curvature(x), (gather @ v).reshape(-1, 6))
        return scatter @ pulls.ravel() + trust * v

    return Problem(f, grad, hvp, fixes.copy(), forget=cache.forget)
