"""The abilities of students and the qualities of questions, from right and wrong answers."""

import numpy as np
from scipy import special

from .base import Array, PointCache, Problem


def item_response(n: int) -> Problem:
    """Σ log(1 + exp(−y·a(θ − b))) + ½‖θ‖² + 8‖log a‖² + ⅛‖b‖², from 0.

    This is the two-parameter logistic model. x holds the students' abilities θ, then the questions'
    log discriminations and difficulties b. Students answer about 25 questions, of uneven use.
    """
    questions = n // 40
    students = n - 2 * questions
    rng = np.random.default_rng(0)
    sizes = [students, questions, questions]
    precision = np.repeat([1, 16, 0.25], sizes)
    use = rng.lognormal(size=questions)
    who = np.arange(students).repeat(4 + rng.geometric(1 / 21, students))
    which = rng.choice(questions, who.size, p=use / use.sum())

    def split(x: Array) -> list[Array]:
        return np.split(x, [students, students + questions])

    def log_odds(x: Array) -> tuple[Array, Array]:
        ability, log_slope, difficulty = split(x)
        slope = np.exp(log_slope)[which]
        return slope, slope * (ability[who] - difficulty[which])

    def collect(by_gap: Array, by_log_slope: Array) -> Array:
        by_question = np.bincount(which, by_log_slope, questions)
        by_difficulty = -np.bincount(which, by_gap, questions)
        return np.concatenate([np.bincount(who, by_gap), by_question, by_difficulty])

    truth = rng.normal(0, np.repeat([1, 0.3, 1], sizes))
    right = rng.uniform(size=who.size) < special.expit(log_odds(truth)[1])

    def terms(x: Array) -> tuple[Array, ...]:
        slope, odds = log_odds(x)
        return slope, odds, special.expit(odds) - right

    def blocks(x: Array, shared: tuple[Array, ...]) -> tuple[Array, ...]:
        slope, odds, error = shared
        variance = np.abs(error) - error * error
        mixed = variance * odds + error
        return variance * slope * slope, mixed * slope, mixed * odds

    cache = PointCache(terms, blocks)

    def f(x: Array) -> float:
        odds = cache.shared(x)[1]
        loss = np.logaddexp(0, np.where(right, -odds, odds)).sum()
        return float(loss + 0.5 * (x @ (precision * x)))

    def grad(x: Array) -> Array:
        slope, odds, error = cache.shared(x)
        return collect(error * slope, error * odds) + precision * x

    def hvp(x: Array, v: Array) -> Array:
        by_gaps, mixed, by_slopes = cache.curvature(x)
        ability, log_slope, difficulty = split(v)
        gap, steepening = ability[who] - difficulty[which], log_slope[which]
        change = collect(by_gaps * gap + mixed * steepening, mixed * gap + by_slopes * steepening)
        return change + precision * v

    return Problem(f, grad, hvp, np.zeros(n), forget=cache.forget)
