"""Count trgpu's calls on the tuning problems at their reduced sizes. Load does not affect them.

Calls are values / gradients / products. A cost is gradients plus products, and a ratio is trgpu's
cost over the other's, so that less is better.
"""

import argparse
import json
import sys
import warnings
from dataclasses import asdict
from pathlib import Path
from statistics import geometric_mean

from .markdown import table
from .meter import Limits, Run
from .problems import TUNING, Problem, build
from .report.formats import calls
from .solvers import scipy_peers, solve, tolerance_of

Runs = dict[str, Run]
_BUDGET = 100_000


def cost(run: Run) -> int:
    return run.gradients + run.products


def _count(solver: str, problem: Problem, budget: int = _BUDGET) -> Run:
    limits = Limits(values=_BUDGET, gradients=budget, products=budget)
    return solve(solver, problem, tolerance_of(problem), limits)


def _cheapest_peer(problem: Problem) -> tuple[str, Run]:
    """Each peer is stopped once it has cost more than the best so far."""
    budget, runs = _BUDGET, {}
    for peer in scipy_peers(problem):
        with warnings.catch_warnings(action="ignore"):
            runs[peer] = run = _count(peer, problem, budget)
        if run.solved:
            budget = min(budget, cost(run))
    return min(runs.items(), key=lambda item: (not item[1].solved, cost(item[1])))


def _cell(run: Run) -> str:
    return calls(run) if run.solved else f"{calls(run)} ({run.outcome})"


def comparison(ours: Runs, theirs: Runs) -> tuple[list[str], list[str]]:
    """Columns of the other's calls and of ratios. The last row has the mean, where both solve."""
    shared = [name for name in ours if name in theirs]
    solved = [name for name in shared if ours[name].solved and theirs[name].solved]
    ratios = {name: cost(ours[name]) / cost(theirs[name]) for name in solved}
    mean = f"{geometric_mean(ratios.values()):.3f}" if ratios else ""
    return (
        [*(_cell(theirs[name]) if name in shared else "" for name in ours), f"of {len(ratios)}"],
        [*(f"{ratios[name]:.2f}" if name in ratios else "" for name in ours), mean],
    )


def _saved(path: str) -> Runs:
    try:
        return {name: Run(**run) for name, run in json.loads(Path(path).read_text()).items()}
    except (OSError, ValueError, TypeError, AttributeError) as error:
        raise argparse.ArgumentTypeError(f"{path} is not a saved run: {error}") from error


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.counts", description=__doc__)
    add = parser.add_argument
    add("problems", nargs="*", default=TUNING, help=f"all unless named: {', '.join(TUNING)}")
    add("--method", default="auto", help="trgpu's method")
    add("--peers", action="store_true", help="also find the cheapest SciPy method")
    add("--save", type=Path, metavar="FILE", help="keep trgpu's counts")
    add("--compare", type=_saved, metavar="FILE", help="set them against saved ones")
    options = parser.parse_args(arguments)
    if strangers := [name for name in options.problems if name not in TUNING]:
        parser.error(f"not among the tuning problems: {', '.join(strangers)}")

    problems = {name: build(name, reduced=True) for name in options.problems}
    ours = {name: _count(options.method, problem) for name, problem in problems.items()}
    header = ["problem", "n", options.method, "cost"]
    columns = [
        [*problems, "geometric mean"],
        [*(problem.x0.size for problem in problems.values()), ""],
        [*map(_cell, ours.values()), ""],
        [*map(cost, ours.values()), f"{geometric_mean(map(cost, ours.values())):.1f}"],
    ]
    if options.compare is not None:
        header += ["saved", "ratio"]
        columns += comparison(ours, options.compare)
    if options.peers:
        peers, runs = zip(*map(_cheapest_peer, problems.values()), strict=True)
        header += ["cheapest SciPy method", "its calls", "ratio"]
        columns += [[*peers, ""], *comparison(ours, dict(zip(problems, runs, strict=True)))]
    print(table(header, zip(*columns, strict=True)))
    if options.save:
        options.save.parent.mkdir(parents=True, exist_ok=True)
        options.save.write_text(json.dumps({k: asdict(run) for k, run in ours.items()}, indent=1))
    if wrong := [name for name, run in ours.items() if run.wrong]:
        sys.exit(f"trgpu claimed success short of the tolerance on {', '.join(wrong)}")


if __name__ == "__main__":
    main()
