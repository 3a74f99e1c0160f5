"""Times to an event, some of them censored."""

import numpy as np
import scipy.sparse as sparse

from .base import Array, PointCache, Problem


def _tail_sums(terms: Array) -> Array:
    return terms[::-1].cumsum()[::-1]


def cox_survival(n: int) -> Problem:
    """Cox's negative log partial likelihood + ½‖x‖², from 0, over the records of 3n patients.

    A record holds age, sex and about 25 diagnostic codes, a few of them common and most rare.
    """
    patients, codes = 3 * n, n - 2
    rng = np.random.default_rng(0)
    prevalence = 1 / (np.arange(codes) + 10)
    owners = np.arange(patients).repeat(rng.geometric(1 / 25, patients))
    where = owners, rng.choice(codes, owners.size, p=prevalence / prevalence.sum())
    diagnoses = sparse.csr_matrix((np.ones(owners.size), where), (patients, codes)).sign()
    age_and_sex = np.column_stack([rng.standard_normal(patients), rng.integers(2, size=patients)])
    records = sparse.hstack([sparse.csr_matrix(age_and_sex), diagnoses], format="csr")
    effects = np.r_[0.7, 0.2, rng.normal(0, 0.4, codes) * (rng.uniform(size=codes) < 0.1)]
    lifetimes = rng.exponential(np.exp(-(records @ effects)))
    follow_ups = rng.uniform(0, np.median(lifetimes), patients)
    # With the longest observed first, each risk set is a prefix.
    order = np.argsort(-np.minimum(lifetimes, follow_ups))
    records, died = records[order], 1.0 * (lifetimes < follow_ups)[order]
    transposed = records.T

    def risks(x: Array) -> tuple[Array, ...]:
        scores = records @ x
        scores -= scores.max()
        # The floor keeps a risk set from vanishing at a far trial point.
        hazards = np.exp(scores.clip(-300))
        at_risk = hazards.cumsum()
        return died @ (np.log(at_risk) - scores), hazards, at_risk, _tail_sums(died / at_risk)

    cache = PointCache(risks, lambda x, shared: (shared[1], died / shared[2] ** 2, shared[3]))

    def f(x: Array) -> float:
        return float(cache.shared(x)[0] + 0.5 * (x @ x))

    def grad(x: Array) -> Array:
        _, hazards, _, baseline = cache.shared(x)
        return transposed @ (hazards * baseline - died) + x

    def hvp(x: Array, v: Array) -> Array:
        hazards, weights, baseline = cache.curvature(x)
        move = records @ v
        pooled = _tail_sums(weights * (hazards * move).cumsum())
        return transposed @ (hazards * (baseline * move - pooled)) + v

    return Problem(f, grad, hvp, np.zeros(n), forget=cache.forget)
