"""A matrix-free fit, against SciPy's least_squares with lsmr."""

from collections.abc import Callable
from dataclasses import asdict
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.optimize
from scipy.sparse.linalg import LinearOperator

import trgpu

from . import store
from .meter import NO_LIMIT, Limits, Meter, Run
from .problems.base import Array
from .problems.fitting import Fit, saturated_deblurring
from .settings import Settings
from .solvers import device_of, length, synchroniser
from .speedups import speedup


def gradient_norm(fit: Fit, x: Array) -> float:
    return length(fit.jacobian(x).rmatvec(fit.residual(x)))


def run_fit(fit: Fit, *, peer: bool, limits: Limits) -> Run:
    """Products with J and with Jᵀ are counted alike."""
    tolerance = fit.rtol * gradient_norm(fit, fit.x0)
    meter = Meter(tolerance, limits, stop_at_tolerance=peer, synchronise=synchroniser(fit.x0))
    residual = meter.counted("values", fit.residual)
    linearise = meter.counted("gradients", fit.jacobian)

    def jacobian(x: Array) -> Any:
        shape, *products = linearise(x)
        meter.judge(gradient_norm, fit, x)
        matvec, rmatvec = (meter.counted("products", product) for product in products)
        if not peer:
            return SimpleNamespace(shape=shape, matvec=matvec, rmatvec=rmatvec)
        # SciPy also passes columns.
        return LinearOperator(
            shape, lambda v: matvec(v.ravel()), lambda u: rmatvec(u.ravel()), dtype=float
        )

    fit.forget()
    if peer:
        # SciPy insists on one stopping test of its own.
        tests = {"ftol": None, "xtol": None, "gtol": np.finfo(float).eps, "max_nfev": NO_LIMIT}
        meter.time(
            lambda: scipy.optimize.least_squares(
                residual, fit.x0, jacobian, tr_solver="lsmr", **tests
            )
        )
        return meter.finish()
    result = meter.time(lambda: trgpu.least_squares(residual, jacobian, fit.x0, gtol=tolerance))
    if result is None:
        return meter.finish(device=device_of(fit.x0))
    return meter.finish(gradient_norm(fit, result.x), result.device, bool(result.success))


def test_least_squares(settings: Settings, once: Callable[..., Any]) -> None:
    fit = saturated_deblurring(settings.size, settings.device)
    ours = once(lambda: run_fit(fit, peer=False, limits=settings.own_limits))
    if not settings.finished(ours):
        return
    theirs = run_fit(saturated_deblurring(settings.size), peer=True, limits=settings.cap(ours, 8))
    runs = {"auto": asdict(ours), "least_squares, lsmr": asdict(theirs)}
    store.save("pairs", "least-squares", n=fit.x0.size, title="deblurring fit", runs=runs)
    gain = speedup(ours, [theirs])
    settings.require(gain.factor >= 2, f"{gain} over SciPy; the target is 2×")
