"""Contacts in a protein, inferred from how the sites of its family vary together."""

import numpy as np
import scipy.sparse as sparse
from scipy import special

from .base import Array, PointCache, Problem

_LETTERS = 21


def _alignment(count: int, sites: int) -> np.ndarray:
    """Sequences in which each site has its favoured letters, and often follows an earlier site."""
    rng = np.random.default_rng(0)
    profiles = rng.dirichlet(np.full(_LETTERS, 0.3), sites)
    letters = np.array([rng.choice(_LETTERS, count, p=profile) for profile in profiles])
    for site in range(1, sites):
        partners = rng.permutation(_LETTERS)[letters[rng.integers(site)]]
        letters[site] = np.where(rng.uniform(size=count) < 0.4, partners, letters[site])
    return letters.T


def protein_contacts(n: int) -> Problem:
    """A Potts model's negative log pseudolikelihood + 0.01‖h‖² + 0.2(L − 1)‖J‖², from 0.

    x holds the fields h of L sites, then a 21 × 21 coupling J for each pair of sites. The
    alignment has 50L sequences.
    """
    sites = max(2, round(0.5 + (2 * n) ** 0.5 / _LETTERS))
    count, width = 50 * sites, sites * _LETTERS
    present = np.eye(_LETTERS)[_alignment(count, sites)]
    features = sparse.csr_matrix(present.reshape(count, width))
    transposed = features.T.tocsr()
    site_of = np.arange(width) // _LETTERS
    pairs = site_of[:, None] < site_of
    ridge = np.repeat([0.02, 0.4 * (sites - 1)], [width, pairs.sum()])

    def scores(x: Array) -> Array:
        couplings = np.zeros((width, width))
        couplings[pairs] = x[width:]
        return (features @ (couplings + couplings.T) + x[:width]).reshape(present.shape)

    def pull_back(errors: Array) -> Array:
        errors = errors.reshape(count, width)
        moments = transposed @ errors
        return np.concatenate([errors.sum(axis=0), (moments + moments.T)[pairs]])

    def conditionals(x: Array) -> tuple[float, Array]:
        logs = special.log_softmax(scores(x), axis=2)
        return -np.vdot(present, logs), np.exp(logs)

    cache = PointCache(conditionals, lambda x, shared: shared[1])

    def f(x: Array) -> float:
        return float(cache.shared(x)[0] + 0.5 * (x @ (ridge * x)))

    def grad(x: Array) -> Array:
        return pull_back(cache.shared(x)[1] - present) + ridge * x

    def hvp(x: Array, v: Array) -> Array:
        chances, move = cache.curvature(x), scores(v)
        move -= np.einsum("msa,msa->ms", chances, move)[..., None]
        return pull_back(chances * move) + ridge * v

    return Problem(f, grad, hvp, np.zeros(ridge.size), forget=cache.forget)
