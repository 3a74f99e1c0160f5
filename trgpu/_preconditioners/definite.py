"""A positive definite stand-in for the inverse of a small symmetric matrix."""

import numpy as np
from scipy.linalg import lapack


def definite_inverse(matrix: np.ndarray, floor: float) -> np.ndarray:
    """With rows scaled to one, each eigenvalue counts by its size, and as at least ``floor``."""
    if not np.isfinite(matrix).all():
        return np.zeros_like(matrix)
    sizes = abs(matrix.diagonal())
    scale = np.where(sizes > 0, sizes, np.inf) ** -0.5
    scaled = 0.5 * (matrix + matrix.T) * scale * scale[:, None]
    factor, failure = lapack.dpotrf(scaled + floor * np.eye(len(scale)))
    if failure:
        values, vectors = np.linalg.eigh(scaled)
        root = vectors / np.sqrt(abs(values) + floor)
    else:
        root = lapack.dtrtri(factor)[0]
    root *= scale[:, None]
    return root @ root.T
