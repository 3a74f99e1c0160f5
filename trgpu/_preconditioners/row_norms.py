"""A diagonal preconditioner for a badly scaled B, estimated from a few random products.

For a vector σ of random signs, (Bσ)ᵢ² has the squared norm of row i as its mean. Unlike an estimate
of the diagonal, this is never negative and its noise is in proportion to its size.
"""

import math
from typing import Any

from .._backends.base import Backend, Vector, power_of_two
from .._models.curvature import Curvature

_PROBES = 4
_SEED = 10
# mean |Bσ| / rms Bσ is 0.8 for rows of one size. Below this, a few rows dominate.
_UNEVEN = 0.45


def inverse_row_norms(curvature: Curvature, only_if_uneven: bool) -> Vector | None:
    """Weights near 1 / ‖row of B‖, or None if they would be mostly noise.

    With ``only_if_uneven``, give up after one product unless it shows rows of very unequal size.
    """
    backend = curvature.backend
    if curvature.has_diagonal:
        return _weights(backend, abs(curvature.diagonal()), noise=0.0)
    total, factor = backend.zeros(), 0.0
    samples = []
    for probe in range(_PROBES):
        work = backend.noise(backend.empty(), _SEED + probe, signs=True)
        product = curvature.times(work)
        if not factor:
            rms = backend.norm(product) / math.sqrt(backend.global_size)
            mean = backend.run("fingerprint", (product,))[1] / backend.global_size
            if not 0 < rms < math.inf or (only_if_uneven and mean > _UNEVEN * rms):
                return None
            factor = 1 / power_of_two(rms)
        backend.combine(work, (factor, product))
        del product
        backend.multiply(work, work, work)
        backend.combine(total, (1.0, total), (1.0 / _PROBES, work))
        samples.append(backend.sample(work))
    # Two independent halves of the probes show how much of the spread is real.
    agreement = _log_correlation(backend, samples[0] + samples[1], samples[2] + samples[3])
    if not agreement >= 0.5:
        return None
    return _weights(backend, backend.xp.sqrt(total, out=total), noise=1 - agreement)


def _weights(backend: Backend, norms: Any, noise: float) -> Vector | None:
    sample = backend.sample(norms)
    logs = backend.xp.log(sample[sample > 0])
    count, log_sum = _totals(backend, logs.size, logs.sum())
    largest = max(backend.gather(float(norms.max()) if norms.size else 0.0))
    if not (count and math.isfinite(log_sum + largest)):
        return None
    typical = math.exp(log_sum / count)
    # Noise adds a spread of its own, which a large real one must pay for.
    if largest < typical * (1.5 if noise < 0.1 else 20):
        return None
    # An underestimate makes an outlying eigenvalue, so small norms are raised by the noise.
    xp = backend.xp
    norms = xp.where(norms > 0, norms, typical)
    norms += typical * max(3 * noise, 1e-6)
    return backend.contiguous(typical / norms)


def _log_correlation(backend: Backend, first: Any, second: Any) -> float:
    usable = (first > 0) & (second > 0) & (first + second < math.inf)
    a, b = backend.xp.log(first[usable]), backend.xp.log(second[usable])
    count, total, squares, cross = _totals(backend, a.size, (a + b).sum(), a @ a + b @ b, a @ b)
    if not count:
        return 0.0
    mean = total / (2 * count)
    variance = squares / (2 * count) - mean * mean
    return min((cross / count - mean * mean) / variance, 1.0) if variance > 1e-6 else 0.0


def _totals(backend: Backend, *values: float) -> list[float]:
    return [sum(backend.gather(float(value))) for value in values]
