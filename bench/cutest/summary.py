"""Counts, product ratios and performance profiles from the stored CUTEst runs."""

import math
from collections.abc import Callable
from pathlib import Path
from statistics import geometric_mean

from .. import store
from ..markdown import table
from ..meter import Run
from .suites import BASELINES, LARGE, TUNING_SET, matches

Runs = dict[str, Run]


def stored_runs(suite: str) -> dict[str, Runs]:
    """Runs by solver, then by problem."""
    return {
        solver: {name: Run(**fields) for name, fields in record["runs"].items()}
        for solver, record in store.load(f"cutest-{suite}").items()
    }


def derivative_calls(run: Run) -> int:
    return run.gradients + run.products


def solved_count(runs: Runs, names: list[str]) -> str:
    tried = [runs[name] for name in names if name in runs]
    return f"{sum(run.solved for run in tried)} / {len(tried)}"


def cost_ratio(
    runs: Runs, baseline: Runs, names: list[str], cost: Callable[[Run], int | None]
) -> float | None:
    """The geometric mean over the problems that both solve, each at some cost."""
    pairs = [(runs[name], baseline[name]) for name in names if name in runs and name in baseline]
    costs = [(cost(ours), cost(theirs)) for ours, theirs in pairs if ours.solved and theirs.solved]
    ratios = [ours / theirs for ours, theirs in costs if ours and theirs]
    return geometric_mean(ratios) if ratios else None


def markdown(suite: str, solvers: list[str], names: list[str]) -> str:
    stored = stored_runs(suite)
    baseline = stored.get(BASELINES[suite], {})
    tuning = [name for name in names if matches(name, TUNING_SET)]
    rest = [name for name in names if name not in tuning]
    ratios: dict[str, tuple[list[str], Callable[[Run], int | None]]] = {
        "values of f": (names, lambda run: run.values)
    }
    if suite == "unconstrained":
        ratios["products"] = (names, lambda run: run.products)
        ratios[f"products, {TUNING_SET}"] = (tuning, lambda run: run.products)
        ratios["products to first small gradient"] = (names, lambda run: run.products_to_tolerance)
    elif suite in LARGE:
        ratios["gradients and products"] = (names, derivative_calls)

    rows, unsolved = [], []
    for solver in solvers:
        runs = stored[solver]
        counts = [solved_count(runs, part) for part in (tuning, rest, names)]
        means = [cost_ratio(runs, baseline, *ratio) for ratio in ratios.values()]
        rows.append([solver, *counts, *("" if mean is None else f"{mean:.3f}" for mean in means)])
        failures: dict[str, list[str]] = {}
        for name in names:
            if name in runs and not runs[name].solved:
                failures.setdefault(runs[name].outcome, []).append(name)
        reasons = [f"{' '.join(failed)} ({outcome})" for outcome, failed in failures.items()]
        unsolved.append(f"- {solver}: {'; '.join(reasons) or 'none'}")
    return "\n\n".join(
        [
            table(["solver", f"solved, {TUNING_SET}", "the rest", "all", *ratios], rows),
            f"Costs are geometric mean ratios to {BASELINES[suite]}, over the problems that both"
            " solve. Unsolved:",
            "\n".join(unsolved),
        ]
    )


def draw_profiles(suite: str, solvers: list[str], names: list[str], path: Path) -> None:
    """Dolan–Moré profiles, over the problems on which every solver has been run."""
    from matplotlib.figure import Figure

    stored = stored_runs(suite)
    names = [name for name in names if all(name in stored[solver] for solver in solvers)]
    costs: dict[str, Callable[[Run], int]] = {"values of f": lambda run: run.values}
    if suite in LARGE:
        costs["gradients and products"] = derivative_calls
    elif suite == "bounded":
        costs["gradients"] = lambda run: run.gradients
    else:
        costs["Hessian products"] = lambda run: run.products
    figure = Figure(figsize=(10, 4), layout="constrained")
    for axes, (label, cost) in zip(figure.subplots(1, 2), costs.items(), strict=True):
        spent = {
            solver: [
                max(1, cost(run)) if (run := stored[solver][name]).solved else math.inf
                for name in names
            ]
            for solver in solvers
            # A solver that takes the matrix has no products to compare.
            if any(cost(run) for run in stored[solver].values())
        }
        least = [min(column) for column in zip(*spent.values(), strict=True)]
        for solver, row in spent.items():
            factors = sorted(a / b for a, b in zip(row, least, strict=True) if a < math.inf)
            shares = [k / max(1, len(names)) for k in range(len(factors) + 1)]
            axes.step(
                [1, *factors, 1e9],
                [*shares, shares[-1]],
                where="post",
                label=solver,
                color=f"C{solvers.index(solver)}",
            )
        axes.set_xscale("log", base=2)
        axes.set(xlim=(1, 128), ylim=(0, 1), ylabel=f"share of {len(names)} problems solved")
        axes.set_xlabel(f"{label}, as a multiple of the fewest")
        axes.grid(alpha=0.3)
        axes.legend(loc="lower right")
    figure.suptitle(f"CUTEst, {suite}")
    figure.savefig(path, dpi=110)
