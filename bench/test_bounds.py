"""A large problem with many active bounds, against L-BFGS-B."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from . import store
from .problems.base import Array
from .problems.denoising import bounded_denoising
from .settings import Settings
from .solvers import solve, tolerance_of, with_one_blas_thread
from .speedups import speedup


@with_one_blas_thread
def test_bounds(settings: Settings, once: Callable[..., Any]) -> None:
    problem = bounded_denoising(settings.size, settings.device)
    assert problem.bounds is not None
    lower, upper = problem.bounds
    tolerance = tolerance_of(problem)
    answers: list[Array] = []
    ours = once(lambda: solve("auto", problem, tolerance, settings.own_limits, answers.append))
    if not settings.finished(ours):
        return
    active = float(((answers[0] == lower) | (answers[0] == upper)).mean())

    theirs = solve("L-BFGS-B", bounded_denoising(settings.size), tolerance, settings.cap(ours, 8))
    title = f"denoising, {active:.0%} of variables at a bound"
    runs = {"auto": asdict(ours), "L-BFGS-B": asdict(theirs)}
    store.save("pairs", "bounds", n=problem.x0.size, title=title, runs=runs)
    gain = speedup(ours, [theirs])
    settings.require(
        active > 0.25 and gain.factor >= 2, f"{gain} over L-BFGS-B on {title}; the target is 2×"
    )
