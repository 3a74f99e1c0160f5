"""A few factors that explain the counts of genes' transcripts in single cells."""

import numpy as np

from .base import Array, PointCache, Problem


def gene_expression(n: int) -> Problem:
    """The negative binomial loss of counts whose log mean is s + b + UVᵀ, + ½‖U‖² + ½‖V‖².

    x holds six factors U for each cell, their loadings V on each gene, and the genes' baselines b.
    The cells' depths s and the genes' dispersions are fixed. U and V start small and random.
    """
    rank = 6
    genes = max(8, n // 60)
    cells = (n - genes) // rank - genes
    rng = np.random.default_rng(0)
    kinds = rng.standard_normal((10, rank))[rng.choice(10, cells, p=rng.dirichlet(np.full(10, 2)))]
    states = kinds + rng.normal(0, 0.4, (cells, rank))
    programmes = rng.normal(0, 0.5, (rank, genes)) / np.sqrt(np.arange(1, rank + 1))[:, None]
    depths = rng.normal(0, 0.4, (cells, 1))
    means = np.exp(depths + rng.normal(-0.5, 1.2, genes) + states @ programmes)
    shapes = rng.lognormal(1.5, 0.5, genes)
    counts = rng.negative_binomial(shapes, shapes / (shapes + means)).astype(float)
    trials, offsets = counts + shapes, depths - np.log(shapes)
    factors = (cells + genes) * rank
    ridge = np.repeat([1.0, 0.0], [factors, genes])

    def split(x: Array) -> tuple[Array, ...]:
        both = x[:factors].reshape(-1, rank)
        return both[:cells], both[cells:], x[factors:]

    def join(*parts: Array) -> Array:
        return np.concatenate([part.ravel() for part in parts])

    def fit(x: Array) -> tuple[Array, ...]:
        scores, loadings, baselines = split(x)
        logits = scores @ loadings.T + baselines + offsets
        small = np.exp(-np.abs(logits))
        loss = (trials * (logits.clip(0) + np.log1p(small)) - counts * logits).sum()
        shares = np.where(logits > 0, 1, small) / (1 + small)
        return loss, trials * shares - counts, shares

    cache = PointCache(fit, lambda x, shared: (shared[1], trials * shared[2] * (1 - shared[2])))

    def f(x: Array) -> float:
        return float(cache.shared(x)[0] + 0.5 * (x @ (ridge * x)))

    def grad(x: Array) -> Array:
        errors = cache.shared(x)[1]
        scores, loadings, _ = split(x)
        return join(errors @ loadings, errors.T @ scores, errors.sum(axis=0)) + ridge * x

    def hvp(x: Array, v: Array) -> Array:
        errors, weights = cache.curvature(x)
        scores, loadings, _ = split(x)
        d_scores, d_loadings, d_baselines = split(v)
        change = np.hstack([d_scores, scores]) @ np.hstack([loadings, d_loadings]).T
        change += d_baselines
        change *= weights
        by_cell = change @ loadings + errors @ d_loadings
        by_gene = change.T @ scores + errors.T @ d_scores
        return join(by_cell, by_gene, change.sum(axis=0)) + ridge * v

    x0 = np.r_[rng.normal(0, 0.1, factors), np.log((counts.sum(axis=0) + 1) / np.exp(depths).sum())]
    return Problem(f, grad, hvp, x0, forget=cache.forget)
