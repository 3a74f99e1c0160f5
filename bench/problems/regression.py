"""Generalised linear and kernel models."""

from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy import special
from scipy.spatial.distance import cdist

from .base import Array, PointCache, Problem, namespace, place
from .datasets import digits


def sparse_logistic(n: int, device: str = "cpu", dtype: Any = np.float64) -> Problem:
    """Σ log(1 + exp(−yᵢ aᵢ·x)) + 0.005‖x‖² over n/10 rows, whose columns follow Zipf's law."""
    ridge, row_length, rows = 0.01, 30, max(1, n // 10)
    rng = np.random.default_rng(0)
    columns = np.floor(n ** rng.uniform(size=rows * row_length)).astype(np.int64) - 1
    features = sparse.csr_matrix(
        (np.full(columns.size, row_length**-0.5), (np.arange(rows).repeat(row_length), columns)),
        shape=(rows, n),
    )
    scores = features @ rng.standard_normal(n) + 0.5 * rng.standard_normal(rows)
    signed = place((sparse.diags(np.sign(scores)) @ features).sorted_indices(), device, dtype)
    transposed = signed.T
    x0 = place(np.zeros(n), device, dtype)
    xp = namespace(x0)

    def losses(x: Array) -> tuple[Array, Array]:
        margin = signed @ x
        loss = xp.logaddexp(0, -margin)
        return loss, xp.exp(-margin - loss)

    cache = PointCache(losses, lambda x, shared: shared[1] * (1 - shared[1]))

    def f(x: Array) -> float:
        return float(cache.shared(x)[0].sum() + 0.5 * ridge * (x @ x))

    def grad(x: Array) -> Array:
        return ridge * x - transposed @ cache.shared(x)[1]

    def hvp(x: Array, v: Array) -> Array:
        return transposed @ (cache.curvature(x) * (signed @ v)) + ridge * v

    return Problem(f, grad, hvp, x0, forget=cache.forget)


def softmax(n: int) -> Problem:
    """The cross-entropy of softmax(AW) + 0.005‖W‖², from 0.

    The dense A holds n/10 random rectified features of each of 8n/10 handwritten digits.
    """
    ridge, width = 0.01, n // 10
    pixels, labels = digits(8 * width)
    rng = np.random.default_rng(0)
    features = (pixels @ rng.standard_normal((64, width)) / 8).clip(0)
    targets = np.eye(10)[labels]

    def predictions(x: Array) -> tuple[Array, Array]:
        logs = special.log_softmax(features @ x.reshape(width, 10), axis=1)
        return logs, np.exp(logs)

    cache = PointCache(predictions, lambda x, shared: shared[1])

    def f(x: Array) -> float:
        return float(0.5 * ridge * (x @ x) - np.vdot(targets, cache.shared(x)[0]))

    def grad(x: Array) -> Array:
        return (features.T @ (cache.shared(x)[1] - targets)).ravel() + ridge * x

    def hvp(x: Array, v: Array) -> Array:
        chances = cache.curvature(x)
        change = chances * (features @ v.reshape(width, 10))
        change -= chances * change.sum(axis=1, keepdims=True)
        return (features.T @ change).ravel() + ridge * v

    return Problem(f, grad, hvp, np.zeros(10 * width), forget=cache.forget)


def poisson(n: int) -> Problem:
    """Σ exp(aᵢ·x) − yᵢ aᵢ·x over 10n dense rows, from 0.

    The columns are as measured: not centred, and of sizes from 1 to 1e5.
    """
    rng = np.random.default_rng(0)
    standard = rng.standard_normal((10 * n, n))
    counts = rng.poisson(np.exp(1 + 0.5 * standard @ rng.standard_normal(n) / n**0.5))
    features = (1 + standard) * rng.permutation(np.logspace(0, 5, n))

    def rates(x: Array) -> tuple[Array, Array]:
        logs = features @ x
        with np.errstate(over="ignore"):  # a long trial step may overflow, and is then rejected
            return logs, np.exp(logs)

    cache = PointCache(rates, lambda x, shared: shared[1])

    def f(x: Array) -> float:
        logs, rate = cache.shared(x)
        return float((rate - counts * logs).sum())

    def grad(x: Array) -> Array:
        return (cache.shared(x)[1] - counts) @ features

    def hvp(x: Array, v: Array) -> Array:
        return (cache.curvature(x) * (features @ v)) @ features

    return Problem(f, grad, hvp, np.zeros(n), forget=cache.forget)


def kernel_classifier(n: int) -> Problem:
    """Σ log(1 + exp(−yᵢ(Kx)ᵢ)) + 0.05 x·Kx, from 0: odd digits from even, by a Gaussian kernel."""
    ridge = 0.1
    pixels, labels = digits(n)
    kernel = np.exp(-0.2 * cdist(pixels, pixels, "sqeuclidean"))
    signs = 1.0 - 2 * (labels % 2)

    def predictions(x: Array) -> tuple[Array, Array]:
        scores = kernel @ x
        return scores, special.expit(-signs * scores)

    cache = PointCache(predictions, lambda x, shared: shared[1] * (1 - shared[1]))

    def f(x: Array) -> float:
        scores = cache.shared(x)[0]
        return float(np.logaddexp(0, -signs * scores).sum() + 0.5 * ridge * (x @ scores))

    def grad(x: Array) -> Array:
        return kernel @ (ridge * x - signs * cache.shared(x)[1])

    def hvp(x: Array, v: Array) -> Array:
        return kernel @ (cache.curvature(x) * (kernel @ v) + ridge * v)

    return Problem(f, grad, hvp, np.zeros(n), forget=cache.forget)
