"""What ``auto`` saves by learning, in counts, so other load on the machine does not matter."""

import warnings
from statistics import geometric_mean

import pytest

from .meter import Limits
from .problems import HELD_OUT, PROBLEMS, TUNING, build
from .settings import Settings
from .solvers import GRADIENT_ONLY, solve, tolerance_of

_LIMITS = Limits(values=20_000, gradients=20_000)


@pytest.mark.parametrize("names", [TUNING, HELD_OUT], ids=["tuning", "held-out"])
def test_with_only_a_gradient(names: tuple[str, ...], settings: Settings) -> None:
    """A call gives f, its gradient or both. A rejected step's value is therefore one more."""
    ratios = {}
    for name in names:
        problem = build(name, reduced=True)
        ours = solve(GRADIENT_ONLY, problem, tolerance_of(problem), _LIMITS)
        with warnings.catch_warnings(action="ignore"):
            theirs = solve("L-BFGS-B", problem, tolerance_of(problem), _LIMITS)
        assert ours.solved, name
        if theirs.solved:
            ratios[name] = (ours.gradients + ours.lone_values) / theirs.gradients
    mean, each = geometric_mean(ratios.values()), {k: round(v, 2) for k, v in ratios.items()}
    settings.require(mean <= 1.1, f"{mean:.2f}× L-BFGS-B's calls; the target is 1.1×. {each}")


@pytest.mark.parametrize("name", ["rough-diffusion", "minimal-surface"])
def test_products_on_a_finer_grid(name: str, settings: Settings) -> None:
    counts = []
    for size in (40_000, 640_000):
        problem = PROBLEMS[name].build(size)
        run = solve("auto", problem, tolerance_of(problem), settings.own_limits)
        if not settings.finished(run):
            return
        counts.append(run.products)
    settings.require(
        counts[1] < 2 * counts[0],
        f"{counts[0]} products, and {counts[1]} at 16 times the size; the target is under 2×",
    )
