"""Ladybug, from "Bundle Adjustment in the Large" by Agarwal, Snavely, Seitz and Szeliski (2010)."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.spatial.transform import Rotation

from .data import SparseFit, read_text

FILE = "ladybug-49-7776.txt.gz"


class Scene(NamedTuple):
    # A rotation vector, a translation, a focal length and two coefficients of distortion.
    cameras: np.ndarray
    points: np.ndarray
    # For each observation.
    camera_of: np.ndarray
    point_of: np.ndarray
    pixels: np.ndarray


def read_scene() -> Scene:
    numbers = np.array(read_text(FILE).split(), float)
    cameras, _, count = numbers[:3].astype(int)
    seen, first, second = np.split(numbers[3:], [4 * count, 4 * count + 9 * cameras])
    seen = seen.reshape(-1, 4)
    camera_of, point_of = seen[:, :2].astype(int).T
    return Scene(first.reshape(-1, 9), second.reshape(-1, 3), camera_of, point_of, seen[:, 2:])


def _cross_matrices(vectors: np.ndarray) -> np.ndarray:
    return np.cross(np.eye(3), vectors[:, None, :])


def _left_jacobians(turns: np.ndarray) -> np.ndarray:
    """How a change in a rotation vector turns what has been rotated."""
    angle, cross = np.linalg.norm(turns, axis=1)[:, None, None], _cross_matrices(turns)
    first, second = (1 - np.cos(angle)) / angle**2, (angle - np.sin(angle)) / angle**3
    return np.eye(3) + first * cross + second * cross @ cross


def bundle_adjustment() -> SparseFit:
    """The cameras' variables come first."""
    scene = read_scene()
    camera_of, point_of, split = scene.camera_of, scene.point_of, scene.cameras.size
    columns = np.hstack(
        [9 * camera_of[:, None] + np.arange(9), split + 3 * point_of[:, None] + np.arange(3)]
    )
    indices = columns.repeat(2, axis=0).ravel()
    starts = np.arange(0, indices.size + 1, 12)

    def project(x: np.ndarray) -> tuple[np.ndarray, ...]:
        cameras, points = x[:split].reshape(-1, 9), x[split:].reshape(-1, 3)[point_of]
        rotations = Rotation.from_rotvec(cameras[:, :3].copy()).as_matrix()[camera_of]
        turned = np.einsum("oij,oj->oi", rotations, points)
        local = turned + cameras[camera_of, 3:6]
        image = -local[:, :2] / local[:, 2:]
        square = (image**2).sum(axis=1, keepdims=True)
        focal, k1, k2 = cameras[camera_of, 6:].T[:, :, None]
        stretch, growth = 1 + square * (k1 + square * k2), 2 * k1 + 4 * square * k2
        return image, focal, stretch, growth, square, local[:, 2:], turned, rotations

    def residual(x: np.ndarray) -> np.ndarray:
        image, focal, stretch, *_ = project(x)
        return (focal * stretch * image - scene.pixels).ravel()

    def jacobian(x: np.ndarray) -> scipy.sparse.csr_array:
        image, focal, stretch, growth, square, depth, turned, rotations = project(x)
        by_image = (growth * image)[:, :, None] * image[:, None] + stretch[:, :, None] * np.eye(2)
        by_image *= (-focal / depth)[:, :, None]
        by_local = np.concatenate([by_image, by_image @ image[:, :, None]], axis=2)
        left = _left_jacobians(x[:split].reshape(-1, 9)[:, :3])[camera_of]
        by_turn = np.cross(turned[:, None], by_local) @ left
        by_lens = (
            image[:, :, None] * np.hstack([stretch, focal * square, focal * square**2])[:, None]
        )
        entries = np.concatenate([by_turn, by_local, by_lens, by_local @ rotations], axis=2)
        return scipy.sparse.csr_array((entries.ravel(), indices, starts), (len(starts) - 1, x.size))

    return SparseFit(residual, jacobian, np.append(scene.cameras, scene.points), 13344.2)
