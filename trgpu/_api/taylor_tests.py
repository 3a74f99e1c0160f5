"""Compares derivatives with differences along a line, over a ladder of step lengths.

No single step suits every function, so none is trusted. A claim is wrong only where several
successive steps agree with one another, to well within their distance from the claim.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import dnrm2

# How many times its own uncertainty a discrepancy must be to count.
_MARGIN = 10.0
# The relative accuracy from which an agreement means something.
_RESOLUTION = 5e-3


class Sample(NamedTuple):
    """The claims at one point. ``product`` is with the line's direction, and zero if no hvp."""

    value: float
    gradient: np.ndarray
    product: np.ndarray


class Verdict(NamedTuple):
    # The discrepancy, or the closest agreement, relative to the derivative's size.
    error: float
    is_wrong: bool
    is_resolved: bool
    # The element with the largest discrepancy, where the comparison is of vectors.
    worst: int | None = None


class _Rung(NamedTuple):
    step: float
    # The difference quotient less the claim, with its error of order step² removed.
    discrepancy: float
    worst: int | None
    # The change from the last rung: before that removal, and after.
    raw_drift: float
    drift: float
    # Known sources of error at this step.
    doubt: float
    size: float


class Comparison:
    """A difference quotient against a claim, fed with ever shorter steps.

    Round-off in the quotient grows as step ** -``order``.
    """

    def __init__(self, order: int, ratio: float) -> None:
        self._order, self._shrinkage = order, ratio**2
        self._rungs: list[_Rung] = []
        self._last: tuple[Any, Any, Any] | None = None

    def interrupt(self) -> None:
        self._last = None

    def add(self, step: float, quotient: Any, claim: Any, bend: Any, noise: float) -> None:
        """``bend`` is the claim's second difference. If it does not fall as step², then the step
        has left the neighbourhood where a Taylor series holds, or has crossed a kink."""
        raw, last = quotient - claim, self._last
        if last is None:
            self._last = (raw, None, bend)
            return
        last_raw, last_improved, last_bend = last
        improved = raw + (raw - last_raw) / (self._shrinkage - 1)
        self._last = (raw, improved, bend)
        rung = _Rung(
            step,
            _largest(improved),
            int(np.argmax(abs(improved))) if np.ndim(improved) else None,
            _largest(raw - last_raw),
            math.inf if last_improved is None else _largest(improved - last_improved),
            noise + _largest(bend + (bend - last_bend) / (self._shrinkage - 1)),
            max(_largest(quotient), _largest(claim)),
        )
        if math.isfinite(rung.discrepancy + rung.doubt):
            self._rungs.append(rung)

    def verdict(self, tolerance: float, least_size: float = 0.0) -> Verdict:
        judged = list(zip(self._rungs, self._uncertainties(), strict=True))
        faults = []
        for rung, uncertainty in judged:
            if not rung.discrepancy > _MARGIN * uncertainty + tolerance * max(
                rung.size, least_size
            ):
                continue
            # A term that round-off has flattened is missing from short steps only, and abruptly so.
            # A term that is missing from the claim shows the smooth convergence of a Taylor series.
            converges = rung.raw_drift > max(_MARGIN * uncertainty, 1e-4 * rung.discrepancy)
            if not any(
                other.discrepancy + its_uncertainty < rung.discrepancy / 4
                for other, its_uncertainty in judged
                if other.step < rung.step or not converges
            ):
                faults.append((uncertainty / rung.discrepancy, rung))
        if faults:
            rung = min(faults, key=lambda fault: fault[0])[1]
            return Verdict(rung.discrepancy / max(rung.size, least_size), True, True, rung.worst)
        errors = [
            (rung.discrepancy + uncertainty) / max(rung.size, least_size)
            for rung, uncertainty in judged
            if max(rung.size, least_size) > 0
        ]
        error = min(errors, default=math.inf)
        return Verdict(error, False, error <= _RESOLUTION)

    def _uncertainties(self) -> list[float]:
        """Each rung's drift, and the noise that shorter steps have shown, scaled to its step."""
        uncertainties: list[float] = []
        noise, shorter_step = 0.0, math.inf
        for rung in reversed(self._rungs):
            noise *= min(1.0, shorter_step / rung.step) ** self._order
            is_bracketed = len(uncertainties) >= 2
            uncertainties.append(max(rung.drift, noise) + rung.doubt if is_bracketed else math.inf)
            if math.isfinite(rung.drift):
                noise = max(noise, rung.drift)
            shorter_step = rung.step
        return uncertainties[::-1]


class LineVerdicts(NamedTuple):
    # f's slope against grad, and f's curvature against grad's slope. The second can see a wrong
    # grad at a point where it happens to be right, as at a minimiser.
    grad_by_slope: Verdict
    grad_by_curvature: Verdict
    hvp_by_grad: Verdict
    # For when grad is no witness.
    hvp_by_f: Verdict
    # Whether any step had finite samples on both sides.
    was_sampled: bool


def examine_line(
    sample_at: Callable[[float], Sample | None],
    centre: Sample,
    x: np.ndarray,
    direction: np.ndarray,
    steps: Iterable[float],
    ratio: float,
    eps: float,
    tolerance: float,
) -> LineVerdicts:
    """``steps`` fall by ``ratio``. Vectors are weighted by the direction, to be in f's units."""
    slope, curvature, products, energy = (Comparison(order, ratio) for order in (1, 2, 1, 2))
    g, h = centre.gradient * direction, centre.product * direction
    # What f changes by when each variable is rounded.
    jitter = dnrm2(centre.gradient * x)
    was_sampled = False
    for t in steps:
        ahead, behind = sample_at(t), sample_at(-t)
        if ahead is None or behind is None:
            for comparison in (slope, curvature, products, energy):
                comparison.interrupt()
            continue
        was_sampled = True
        g_ahead, g_behind = ahead.gradient * direction, behind.gradient * direction
        g_slope = (g_ahead - g_behind) / (2 * t)
        g_bend = ((g_ahead - g) + (g_behind - g)).sum()
        h_bend = (ahead.product * direction - h) + (behind.product * direction - h)
        f_slope = (ahead.value - behind.value) / (2 * t)
        f_curvature = ((ahead.value - centre.value) + (behind.value - centre.value)) / t / t
        f_noise = eps * (abs(ahead.value) + abs(behind.value) + jitter)
        g_noise = eps * (_largest(g_ahead) + _largest(g_behind) + _largest(g_slope))

        slope.add(t, f_slope, g.sum(), g_bend, f_noise / t + 4 * eps * dnrm2(g_slope))
        curvature.add(t, f_curvature, g_slope.sum(), 0.0, (2 * f_noise / t + g_noise) / t)
        products.add(t, g_slope, h, h_bend, g_noise / t)
        energy.add(t, f_curvature, h.sum(), h_bend.sum(), 2 * f_noise / t / t)

    by_grad = products.verdict(tolerance)
    if not by_grad.is_resolved and not h.any():
        # A Hessian of zero has no size of its own, so its error is set beside the gradient.
        by_grad = products.verdict(tolerance, _largest(g))
    return LineVerdicts(
        slope.verdict(tolerance, dnrm2(g)),
        curvature.verdict(tolerance, dnrm2(h)),
        by_grad,
        energy.verdict(tolerance, dnrm2(h)),
        was_sampled,
    )


def _largest(values: Any) -> float:
    return float(np.max(np.abs(values)))
