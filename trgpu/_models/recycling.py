"""Shows a small B to be positive definite mostly from the products that the last step made."""

import numpy as np

from .curvature import Curvature
from .dense import cholesky, svd


def is_definite(curvature: Curvature, known: np.ndarray) -> bool:
    """Complete ``known``, a stack of pairs (v, Bv), with products along what it leaves out.

    False means only that the question is open.
    """
    backend = curvature.backend
    with np.errstate(all="ignore"):
        known = known / abs(known[:, :1]).max(axis=2, keepdims=True)
    if not np.isfinite(known).all():
        return False
    left, spread, right = svd(known[:, 0])
    # Nearly dependent directions would magnify the change in B since their products were made.
    rank = int((spread > 1e-2 * spread[0]).sum())
    if backend.size - rank > 2 * rank:
        return False  # Lanczos is likely to be cheaper.
    seen = right[:rank]
    unseen = np.linalg.qr(seen.T, mode="complete")[0].T[rank:]
    fresh = [backend.to_host(curvature.times(backend.from_host(v))).copy() for v in unseen]
    with np.errstate(all="ignore"):
        images = np.vstack([(left[:, :rank] / spread[:rank]).T @ known[:, 1], *fresh])
        # Only the lower triangle is read, and there the fresh products give the couplings.
        matrix = images @ np.vstack([seen, unseen]).T
    return bool(np.isfinite(matrix).all()) and cholesky(matrix) is not None
