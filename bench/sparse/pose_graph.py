"""The planar pose graph M3500, of Olson, Leonard and Teller (2006)."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from .data import SparseFit, read_text

FILE = "M3500.g2o.gz"


class Graph(NamedTuple):
    poses: np.ndarray
    # For each edge: its two poses, the second as seen from the first, and that reading's weight.
    ends: np.ndarray
    readings: np.ndarray
    information: np.ndarray


def read_graph() -> Graph:
    lines = [line.split() for line in read_text(FILE).splitlines()]
    poses = np.array([words[2:] for words in lines if words[0] == "VERTEX_SE2"], float)
    edges = np.array([words[1:] for words in lines if words[0] == "EDGE_SE2"], float)
    information = edges[:, 5:][:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
    return Graph(poses, edges[:, :2].astype(int), edges[:, 2:5], information)


def pose_graph() -> SparseFit:
    """A unit prior holds the first pose."""
    start, ends, readings, information = read_graph()
    whiten = np.linalg.cholesky(information).transpose(0, 2, 1)
    columns = (3 * ends[:, :, None] + np.arange(3)).reshape(-1, 1, 6).repeat(3, axis=1)
    indices = np.concatenate([columns.ravel(), np.arange(3)])
    starts = np.concatenate([np.arange(0, columns.size, 6), columns.size + np.arange(4)])

    def relative(x: np.ndarray) -> tuple[np.ndarray, ...]:
        first, second = x.reshape(-1, 3)[ends.T]
        dx, dy, turn = (second - first).T
        cos, sin = np.cos(first[:, 2]), np.sin(first[:, 2])
        return cos * dx + sin * dy, cos * dy - sin * dx, turn, cos, sin

    def residual(x: np.ndarray) -> np.ndarray:
        errors = np.stack(relative(x)[:3], axis=1) - readings
        errors[:, 2] = (errors[:, 2] + np.pi) % (2 * np.pi) - np.pi
        return np.concatenate([np.einsum("eij,ej->ei", whiten, errors).ravel(), x[:3] - start[0]])

    def jacobian(x: np.ndarray) -> scipy.sparse.csr_array:
        ahead, aside, _, cos, sin = relative(x)
        zero, one = np.zeros_like(cos), np.ones_like(cos)
        blocks = [
            [-cos, -sin, aside, cos, sin, zero],
            [sin, -cos, -ahead, -sin, cos, zero],
            [zero, zero, -one, zero, zero, one],
        ]
        entries = np.append(whiten @ np.array(blocks).transpose(2, 0, 1), np.ones(3))
        return scipy.sparse.csr_array((entries, indices, starts), (len(starts) - 1, x.size))

    return SparseFit(residual, jacobian, start.ravel(), 68.95648)
