"""The strengths of players over the years, from the results of their games."""

import numpy as np
import scipy.sparse as sparse
from scipy.special import expit

from .base import Array, PointCache, Problem


def chess_ratings(n: int) -> Problem:
    """The negative log posterior of a Bradley–Terry model whose ratings drift, from 0.

    x holds a rating for each season of each career, then the advantage of moving first. The 6n
    games pair players of like strength, some of whom play far more often than others.
    """
    size, seasons = n - 1, 20
    rng = np.random.default_rng(0)
    careers = rng.geometric(1 / 6, size).clip(max=seasons)
    player = np.arange(size).repeat(careers)[:size]
    debut = (careers.cumsum() - careers)[player]
    experience = np.arange(size) - debut
    season = rng.integers(seasons - careers + 1)[player] + experience
    drift = rng.normal(0, 0.25, size).cumsum()
    strength = rng.normal(0, 1.5, size)[player] + drift - drift[debut]
    keenness = rng.lognormal(0, 1, size)[player]
    seats = rng.choice(size, 12 * n, p=keenness / keenness.sum())
    seats = seats[np.lexsort((strength[seats] + rng.standard_normal(seats.size), season[seats]))]
    white, black = seats.reshape(-1, 2).T
    played = (white != black) & (season[white] == season[black])
    identity = sparse.eye(n, format="csr")
    games = identity[white[played]] - identity[black[played]] + identity[np.full(played.sum(), -1)]
    transposed = games.T
    # Two tosses give a loss, a draw or a win.
    scores = rng.binomial(2, expit(games @ np.r_[strength, 0.2])) / 2
    later = np.flatnonzero(experience)
    changes = (identity[later] - identity[later - 1]) / 0.25
    starts = identity[np.r_[np.flatnonzero(experience == 0), size]] / 1.5
    prior = (changes.T @ changes + starts.T @ starts).tocsr()

    def forecasts(x: Array) -> tuple[Array, ...]:
        margins = games @ x
        return margins, expit(margins), prior @ x

    cache = PointCache(forecasts, lambda x, shared: shared[1] * (1 - shared[1]))

    def f(x: Array) -> float:
        margins, _, pull = cache.shared(x)
        return float((np.logaddexp(0, margins) - scores * margins).sum() + 0.5 * (x @ pull))

    def grad(x: Array) -> Array:
        _, expected, pull = cache.shared(x)
        return transposed @ (expected - scores) + pull

    def hvp(x: Array, v: Array) -> Array:
        return transposed @ (cache.curvature(x) * (games @ v)) + prior @ v

    return Problem(f, grad, hvp, np.zeros(n), forget=cache.forget)
