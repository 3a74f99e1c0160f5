"""A density fitted by maximum likelihood, with each sample's component summed out."""

import numpy as np
from scipy import special

from .base import Array, PointCache, Problem

_DIMENSIONS = 8
_ROWS, _COLUMNS = np.tril_indices(_DIMENSIONS)
_ON_DIAGONAL = _ROWS == _COLUMNS
_WIDTH = 1 + _DIMENSIONS + _ROWS.size


def _split(x: Array) -> tuple[Array, Array, Array]:
    table = x.reshape(-1, _WIDTH)
    return table[:, 0], table[:, 1 : 1 + _DIMENSIONS, None], table[:, 1 + _DIMENSIONS :]


def _join(logits: Array, means: Array, entries: Array) -> Array:
    return np.column_stack([logits, means[..., 0], entries]).ravel()


def _triangles(entries: Array) -> Array:
    matrices = np.zeros((len(entries), _DIMENSIONS, _DIMENSIONS))
    matrices[:, _ROWS, _COLUMNS] = entries
    return matrices


def gaussian_mixture(n: int) -> Problem:
    """The negative log-likelihood of overlapping Gaussians in 8-D + 0.05‖x‖², from rough centres.

    A component has a logit, a mean and a triangular whitening matrix, whose diagonal is in logs.
    A Wishart prior keeps it from collapsing onto a few samples.
    """
    ridge, prior, components = 0.1, 2.0, max(2, n // _WIDTH)
    count = 300 * components
    rng = np.random.default_rng(0)
    centres = 1.5 * rng.standard_normal((components, _DIMENSIONS, 1))
    shapes = 0.6 * np.eye(_DIMENSIONS) + 0.2 * rng.standard_normal((components, *[_DIMENSIONS] * 2))
    owners = rng.choice(components, count, p=rng.dirichlet(np.full(components, 10)))
    draws = centres[owners] + shapes[owners] @ rng.standard_normal((count, _DIMENSIONS, 1))
    samples = draws[..., 0].T.copy()

    def posterior(x: Array) -> tuple[Array, ...]:
        logits, means, entries = _split(x)
        factors = _triangles(np.where(_ON_DIAGONAL, np.exp(entries * _ON_DIAGONAL), entries))
        offsets = samples - means
        white = factors @ offsets
        log_weights = special.log_softmax(logits)
        logs = (log_weights + entries @ _ON_DIAGONAL)[:, None]
        logs = logs - 0.5 * np.einsum("kdn,kdn->kn", white, white)
        peaks = logs.max(axis=0)
        shares = np.exp(logs - peaks)
        totals = shares.sum(axis=0)
        likelihood = (peaks + np.log(totals)).sum() - 0.5 * prior * np.vdot(factors, factors)
        return likelihood, np.exp(log_weights), factors, offsets, white, shares / totals

    def moments(shares: Array, offsets: Array, floor: float = prior) -> tuple[Array, Array, Array]:
        scatter = (shares[:, None] * offsets) @ offsets.swapaxes(1, 2) + floor * np.eye(_DIMENSIONS)
        return shares.sum(axis=1), offsets @ shares[..., None], scatter

    def chain(factors: Array) -> Array:
        return np.where(_ON_DIAGONAL, factors[:, _ROWS, _COLUMNS], 1)

    cache = PointCache(posterior, lambda x, shared: (*shared[1:], *moments(shared[5], shared[3])))

    def f(x: Array) -> float:
        return float(0.5 * ridge * (x @ x) - cache.shared(x)[0])

    def grad(x: Array) -> Array:
        _, weights, factors, offsets, _, shares = cache.shared(x)
        mass, first, second = moments(shares, offsets)
        by_means = -factors.swapaxes(1, 2) @ factors @ first
        by_entries = chain(factors) * (factors @ second)[:, _ROWS, _COLUMNS]
        by_entries -= np.outer(mass, _ON_DIAGONAL)
        return _join(count * weights - mass, by_means, by_entries) + ridge * x

    def hvp(x: Array, v: Array) -> Array:
        weights, factors, offsets, white, shares, mass, first, second = cache.curvature(x)
        d_logits, d_means, d_entries = _split(v)
        d_factors = _triangles(chain(factors) * d_entries)
        d_logs = (d_logits + d_entries @ _ON_DIAGONAL)[:, None]
        d_logs = d_logs - np.einsum("kdn,kdn->kn", white, d_factors @ offsets - factors @ d_means)
        d_shares = shares * (d_logs - np.einsum("kn,kn->n", shares, d_logs))
        d_mass, d_first, d_second = moments(d_shares, offsets, floor=0)
        d_first -= mass[:, None, None] * d_means
        d_second -= d_means * first.swapaxes(1, 2) + first * d_means.swapaxes(1, 2)
        by_logits = count * weights * (d_logits - weights @ d_logits) - d_mass
        by_means = -d_factors.swapaxes(1, 2) @ (factors @ first)
        by_means -= factors.swapaxes(1, 2) @ (d_factors @ first + factors @ d_first)
        by_entries = (d_factors @ second + factors @ d_second)[:, _ROWS, _COLUMNS]
        by_entries += _ON_DIAGONAL * d_entries * (factors @ second)[:, _ROWS, _COLUMNS]
        by_entries = chain(factors) * by_entries - np.outer(d_mass, _ON_DIAGONAL)
        return _join(by_logits, by_means, by_entries) + ridge * v

    guesses = centres + 0.3 * rng.standard_normal(centres.shape)
    x0 = _join(np.zeros(components), guesses, np.zeros((components, _ROWS.size)))
    return Problem(f, grad, hvp, x0, forget=cache.forget)
