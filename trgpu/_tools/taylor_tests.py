"""Compares derivatives with differences along a line, over a ladder of step lengths.

No single step suits every function, so none is trusted. A claim is wrong only where several
successive steps agree with one another, to well within their distance from the claim.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import dnrm2

# How many times its own uncertainty a discrepancy must be to count.
_MARGIN = 10.0
# The relative accuracy from which an agreement means something.
_RESOLUTION = 5e-3
# How many rungs down a step counts as far shorter.
_FAR_SHORTER = 8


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
    # The round-off that the samples' sizes imply.
    noise: float
    bend: float
    size: float


class _Plateau(NamedTuple):
    """A step whose neighbours confirm its discrepancy."""

    rung: _Rung
    uncertainty: float
    # The quotients approach it as a Taylor series would, which no effect of round-off does.
    converges: bool
    # Other steps agree with the claim.
    is_refuted: bool


class Comparison:
    """A difference quotient against a claim, fed with ever shorter steps.

    Round-off in the quotient grows as step ** -``order``. A claim that ``is_secant`` is itself a
    difference over the step, which a bend of the step's own length does not spoil.
    """

    def __init__(self, order: int, ratio: float, is_secant: bool = False) -> None:
        self._order, self._is_secant, self._shrinkage = order, is_secant, ratio**2
        self._rungs: list[_Rung] = []
        self._last: tuple[Any, Any, Any] | None = None

    def interrupt(self) -> None:
        self._last = None

    def add(self, step: float, quotient: Any, claim: Any, bend: Any, noise: float) -> None:
        """``bend`` is a second difference of the claims. If it does not fall as step², the step has
        left the neighbourhood where a Taylor series holds, or has crossed a kink."""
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
            int(np.argmax(abs(improved))) if isinstance(improved, np.ndarray) else None,
            _largest(raw - last_raw),
            math.inf if last_improved is None else _largest(improved - last_improved),
            noise,
            _largest(bend + (bend - last_bend) / (self._shrinkage - 1)),
            max(_largest(quotient), _largest(claim)),
        )
        if math.isfinite(rung.discrepancy + rung.noise + rung.bend):
            self._rungs.append(rung)

    def verdict(self, tolerance: float, least_size: float, is_flattened: bool = False) -> Verdict:
        """With ``is_flattened``, a discrepancy counts only where it converges."""
        faults = [
            plateau
            for plateau in self._plateaus(tolerance, least_size)
            if not plateau.is_refuted and (plateau.converges or not is_flattened)
        ]
        if faults:
            rung = min(faults, key=lambda fault: fault.uncertainty / fault.rung.discrepancy).rung
            return Verdict(rung.discrepancy / max(rung.size, least_size), True, True, rung.worst)
        return self.agreement()

    def agreement(self, least_size: float = 0.0) -> Verdict:
        """The closest that quotient and claim come, beside their own size or ``least_size``."""
        errors = [
            (rung.discrepancy + uncertainty) / max(rung.size, least_size)
            for rung, uncertainty in zip(self._rungs, self._uncertainties(), strict=True)
            # Quotients that still move this much say nothing, however well they extrapolate.
            if max(rung.size, least_size) > rung.raw_drift
        ]
        error = min(errors, default=math.inf)
        return Verdict(error, False, error <= _RESOLUTION)

    def shows_flattening(self, tolerance: float, least_size: float) -> bool:
        """Whether round-off hides a term from short steps, as it does cosh(x) − 1 near zero."""
        plateaus = self._plateaus(tolerance, least_size)
        return any(plateau.is_refuted and not plateau.converges for plateau in plateaus)

    def _plateaus(self, tolerance: float, least_size: float) -> Iterator[_Plateau]:
        judged = list(zip(self._rungs, self._uncertainties(), strict=True))
        for rung, uncertainty in judged:
            if rung.discrepancy > _MARGIN * uncertainty + tolerance * max(rung.size, least_size):
                converges = rung.raw_drift > max(_MARGIN * uncertainty, 1e-4 * rung.discrepancy)
                # Long steps also lose sight of a bounded term that the claim really lacks.
                is_refuted = any(
                    other.discrepancy + its_uncertainty < rung.discrepancy / 4
                    for other, its_uncertainty in judged
                    if other.step < rung.step or (not converges and other.size > rung.size / 4)
                )
                yield _Plateau(rung, uncertainty, converges, is_refuted)

    def _uncertainties(self) -> list[float]:
        """Each rung's own doubts, and the noise and the bends that shorter steps have shown."""
        uncertainties: list[float] = []
        noise, shorter_step, bends = 0.0, math.inf, [0.0] * _FAR_SHORTER
        for rung in reversed(self._rungs):
            noise *= min(1.0, shorter_step / rung.step) ** self._order
            # A long step over a periodic function can look straight by chance.
            bends.append(max(bends[-1], rung.bend))
            bend = bends[-_FAR_SHORTER] / rung.step if self._is_secant else bends[-1]
            total = max(rung.drift, noise) + rung.noise + bend
            uncertainties.append(total if len(uncertainties) >= 2 else math.inf)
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
    slope, products, energy = (Comparison(order, ratio) for order in (1, 1, 2))
    curvature = Comparison(2, ratio, is_secant=True)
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
        curvature.add(t, f_curvature, g_slope.sum(), g_bend, (2 * f_noise / t + g_noise) / t)
        products.add(t, g_slope, h, h_bend, g_noise / t)
        energy.add(t, f_curvature, h.sum(), h_bend.sum(), 2 * f_noise / t / t)

    by_grad = products.verdict(tolerance, 0.0)
    if not by_grad.is_resolved and not h.any():
        # A Hessian of zero has no size of its own, so its error is set beside the gradient.
        by_grad = products.agreement(_largest(g))
    g_size, h_size = dnrm2(g), dnrm2(h)
    flat = slope.shows_flattening(tolerance, g_size) or curvature.shows_flattening(
        tolerance, h_size
    )
    return LineVerdicts(
        slope.verdict(tolerance, g_size, flat),
        curvature.verdict(tolerance, h_size, flat),
        by_grad,
        energy.verdict(tolerance, h_size, flat),
        was_sampled,
    )


def _largest(values: Any) -> float:
    return float(abs(values).max() if isinstance(values, np.ndarray) else abs(values))
