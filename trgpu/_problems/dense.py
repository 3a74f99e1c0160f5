"""Small quadratic models on the host, in float64, for the dense step methods."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from .lazy import lazy

# Up to this size, second derivatives are cheap enough to be looked at whole.
SMALL = 100

EPS = float(np.finfo(np.float64).eps)


def norm(vector: np.ndarray) -> float:
    """The 2-norm of a host vector, free of overflow and underflow."""
    return float(blas.dnrm2(vector)) if vector.size else 0.0


def row_norms(matrix: np.ndarray) -> np.ndarray:
    """Free of overflow and underflow."""
    return np.array([*map(blas.dnrm2, matrix)]) if matrix.size else np.zeros(len(matrix))


def all_finite(matrix: np.ndarray) -> bool:
    """Whether the entries' magnitudes have a finite sum."""
    return matrix.size == 0 or blas.dasum(matrix.ravel("K")) < math.inf


def cholesky(matrix: np.ndarray) -> np.ndarray | None:
    """The lower Cholesky factor, or None if the matrix is not positive definite."""
    factor, info = lapack.dpotrf(matrix, lower=True)
    return factor if info == 0 else None


def cholesky_solve(factor: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    return lapack.dpotrs(factor, rhs, lower=True)[0]


def inverse_of(factor: np.ndarray | None) -> np.ndarray | None:
    """The inverse of the matrix with this Cholesky factor, if there is one and it is finite."""
    if factor is None:
        return None
    root = lapack.dtrtri(factor, lower=True)[0]
    inverse = root.T.dot(root)
    return inverse if all_finite(inverse) else None


def eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigendecomposition, direct from LAPACK: for a tiny matrix SciPy's wrapper costs more."""
    values, vectors, info = lapack.dsyevd(matrix, lower=True)
    return (values, vectors) if info == 0 else linalg.eigh(matrix, driver="ev", check_finite=False)


def svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The thin SVD, by the slower LAPACK driver in the rare case that the fast one fails."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except linalg.LinAlgError:
        return linalg.svd(matrix, full_matrices=False, check_finite=False, lapack_driver="gesvd")


@lru_cache(maxsize=4)
def _upper(size: int) -> np.ndarray:
    return np.tri(size, dtype=bool).T


class Spectrum(NamedTuple):
    """B's eigenvalues in rising order, its eigenvectors as columns, and g in that basis."""

    values: np.ndarray
    vectors: np.ndarray
    gradient: np.ndarray


class DenseModel:
    """m(s) = g·s + ½ s·Bs for a symmetric matrix B whose entries have relative error ``eps``.

    ``position`` is the size of x. Round-off in g is about eps·‖B‖·position.
    """

    def __init__(
        self, hessian: np.ndarray, gradient: np.ndarray, eps: float = EPS, position: float = 0.0
    ) -> None:
        self.hessian = hessian
        self.gradient = gradient
        self._eps = eps
        self._position = position

    def inner(self, a: np.ndarray, b: np.ndarray) -> float:
        """a·Bb"""
        return float(a.dot(self.hessian.dot(b)))

    @lazy
    def factor(self) -> np.ndarray | None:
        """B's Cholesky factor, if B is positive definite by more than round-off."""
        factor = cholesky(self.hessian)
        if factor is None:
            return None
        pivots = zip(factor.diagonal().tolist(), self.hessian.diagonal().tolist(), strict=True)
        return factor if all(root * root > 4 * EPS * entry for root, entry in pivots) else None

    @lazy
    def newton_point(self) -> np.ndarray | None:
        """The model's minimiser, or None if B is not positive definite."""
        if self.factor is None:
            return None
        point = -cholesky_solve(self.factor, self.gradient)
        return point if norm(point) < math.inf else None

    @lazy
    def spectrum(self) -> Spectrum:
        values, vectors = eigh(self.hessian)
        largest = max(-values[0], values[-1])
        if values[0] < 1e-10 * largest and self.factor is not None:
            # The factor's singular values resolve small eigenvalues to twice as many digits.
            vectors, roots, _ = svd(self.factor)
            values, vectors = roots[::-1] ** 2, vectors[:, ::-1]
            return Spectrum(values, vectors, vectors.T @ self.gradient)
        gradient = vectors.T @ self.gradient
        noise = 4 * values.size * self._eps * largest
        if values[0] <= noise and (tiny := np.flatnonzero(abs(values) <= noise)).size:
            self._zero_null_space(values, vectors, gradient, tiny)
            order = np.argsort(values, kind="stable")
            return Spectrum(values[order], vectors[:, order], gradient[order])
        return Spectrum(values, vectors, gradient)

    def _zero_null_space(
        self, values: np.ndarray, vectors: np.ndarray, gradient: np.ndarray, tiny: np.ndarray
    ) -> None:
        """Zero the eigenvalues and gradient components that are only round-off.

        Otherwise steps would wander along B's null space. Each eigenvalue is compared with the
        entries that its vector touches, so that a small one of a badly scaled matrix survives.
        """
        basis = vectors[:, tiny]
        quotients = (basis * (self.hessian @ basis)).sum(axis=0)
        noise = 4 * self._eps * (abs(basis) * (abs(self.hessian) @ abs(basis))).sum(axis=0)
        null = abs(quotients) <= noise
        values[tiny] = np.where(null, 0.0, quotients)
        gradient_noise = 8 * self._eps * (abs(self.gradient) @ abs(basis)) + noise * self._position
        gradient[tiny[null & (abs(gradient[tiny]) <= gradient_noise)]] = 0.0


class FactoredModel(DenseModel):
    """The Gauss-Newton model ½‖r + Js‖² − ½‖r‖², through J's factors and never through JᵀJ.

    ``accuracies`` are the relative errors of J's columns.
    """

    def __init__(self, jacobian: np.ndarray, residual: np.ndarray, accuracies: np.ndarray) -> None:
        self._jacobian = jacobian
        self._residual = residual
        self._accuracies = accuracies
        self.gradient = residual.dot(jacobian)

    def inner(self, a: np.ndarray, b: np.ndarray) -> float:
        change = self._jacobian.dot(a)
        return float(change.dot(change if b is a else self._jacobian.dot(b)))

    @lazy
    def newton_point(self) -> np.ndarray:
        """The minimum-norm least-squares solution."""
        if (point := self._by_factors()) is not None:
            return point
        values, vectors, gradient = self.spectrum
        return -vectors @ (gradient / values)

    def _by_factors(self) -> np.ndarray | None:
        """By LU or QR, at a fraction of the SVD's cost, if J is far from losing rank."""
        jacobian, (rows, columns) = self._jacobian, self._jacobian.shape
        if not (rows >= columns > 0 and 1e-100 < (size := lapack.dlange("1", jacobian)) < 1e100):
            return None
        if rows == columns:
            factors, pivots, failure = lapack.dgetrf(jacobian)
            solution = lapack.dgetrs(factors, pivots, self._residual)[0]
        else:
            factors, solution, failure = lapack.dgels(jacobian, self._residual, lwork=64 * columns)
            # R is its own LU factorisation, and about as large as J.
            factors, size = factors[:columns] * _upper(columns), norm(factors.diagonal())
        is_sound = not failure and lapack.dgecon(factors, size)[0] ** 2 > self._accuracies.max()
        return -solution[:columns] if is_sound else None

    @lazy
    def spectrum(self) -> Spectrum:
        """The part of the spectrum that lies above J's numerical null space."""
        left, roots, right = svd(self._jacobian)
        # Each singular value is compared with the error in the columns that its vector combines.
        columns = np.linalg.norm(self._jacobian, axis=0)
        noise = abs(right) @ (self._accuracies * np.where(columns > 0, columns, columns.max()))
        if len(self._residual) <= columns.size and columns.any():
            # With m ≤ n, allow for the rows' sizes too: at a multiple root one row tends to zero.
            share = np.linalg.norm(self._jacobian, axis=1) @ abs(left) / norm(columns)
            noise = np.maximum(share * noise, EPS * (abs(right) @ columns))
        kept = np.flatnonzero((roots > 4 * noise) & (roots > 1e-100 * roots[0]) & (roots**2 > 0))
        kept = kept[::-1]
        roots = roots[kept]
        return Spectrum(roots**2, right[kept].T, roots * (self._residual @ left)[kept])


def definite_inverse(matrix: np.ndarray) -> np.ndarray | None:
    """The inverse, or None unless the matrix is positive definite by more than round-off."""
    factor = cholesky(matrix)
    if (
        factor is None
        or (factor.diagonal() ** 2 <= 4 * len(matrix) * EPS * matrix.diagonal()).any()
    ):
        return None
    return inverse_of(factor)
