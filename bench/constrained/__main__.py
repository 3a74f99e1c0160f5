"""Run trgpu, Ipopt, SLSQP and trust-constr on problems with general constraints.

A small problem is solved at a violation of at most 1e-6, with f within 1e-5 of the best that any
solver found or at a verified KKT point. A success anywhere else is false.
"""

import argparse
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from .. import store
from ..markdown import table
from ..solvers import with_one_blas_thread
from . import assorted, ipopt, large, unseen
from .cutest import MOST_VIOLATION, VALUE_TOLERANCE, is_kkt_point, model_of, names
from .model import Run, by_scipy, by_trgpu

SOLVERS = {
    "trgpu": by_trgpu,
    "trgpu, first derivatives only": partial(by_trgpu, derivatives=1),
    "Ipopt": ipopt.by_callbacks,
    "SLSQP": partial(by_scipy, method="SLSQP"),
    "trust-constr": partial(by_scipy, method="trust-constr", seconds=5),
}
LARGER = {"large": large.PROBLEMS, "assorted": assorted.PROBLEMS, "unseen": unseen.PROBLEMS}
Record = dict[str, Any]


def attempt(solver: str, name: str) -> Record:
    model = model_of(name)
    try:
        run = SOLVERS[solver](model)  # type: ignore[operator]
    except (ValueError, np.linalg.LinAlgError):
        if solver.startswith("trgpu"):
            raise
        return {"success": False, "is_feasible": False}
    with np.errstate(all="ignore"):
        is_feasible = model.violation(run.x) <= MOST_VIOLATION
        found = {"f": model.f(run.x), "is_kkt": is_feasible and is_kkt_point(model, run.x)}
    counts = {"values": run.values, "gradients": run.gradients}
    return {"success": run.success, "is_feasible": is_feasible, **found, **counts}


def records_of(suite: str, solver: str, jobs: int, rerun: bool) -> dict[str, Record]:
    """A peer's are reused."""
    study = f"constrained-{suite}"
    if solver.startswith("trgpu") or rerun or solver not in store.load(study):
        with ProcessPoolExecutor(jobs) as pool:
            runs = dict(
                zip(names(suite), pool.map(partial(attempt, solver), names(suite)), strict=True)
            )
        store.save(study, solver, runs=runs)
    return store.load(study)[solver]["runs"]


def _ratio(ours: dict[str, Record], theirs: dict[str, Record], shared: set[str], what: str) -> str:
    logs = [np.log(max(ours[name][what], 1) / max(theirs[name][what], 1)) for name in shared]
    return f"{np.exp(np.mean(logs)):.2f}"


def small(suite: str, solvers: list[str], jobs: int, rerun: bool) -> None:
    runs = {solver: records_of(suite, solver, jobs, rerun) for solver in solvers}
    solved: dict[str, set[str]] = {solver: set() for solver in solvers}
    for name in names(suite):
        feasible = {
            solver: each[name] for solver, each in runs.items() if each[name]["is_feasible"]
        }
        best = min((run["f"] for run in feasible.values()), default=0.0)
        for solver, run in feasible.items():
            if run["is_kkt"] or run["f"] <= best + VALUE_TOLERANCE * max(1, abs(best)):
                solved[solver].add(name)
    rows = []
    for solver, each in runs.items():
        claimed, shared = (
            {n for n in each if each[n]["success"]},
            solved[solver] & solved.get("Ipopt", set()),
        )
        ratios = [_ratio(each, runs["Ipopt"], shared, k) for k in ("values", "gradients") if shared]
        false = sorted(claimed - solved[solver])
        rows.append(
            [
                solver,
                len(solved[solver]),
                len(solved[solver] & claimed),
                len(false),
                *(ratios or ["", ""]),
            ]
        )
        print(f"{solver} misses {' '.join(sorted(each.keys() - solved[solver]))}; falsely {false}")
    count = len(set().union(*solved.values()))
    print(f"\n{len(names(suite))} problems, of which some solver solves {count}.")
    print(
        table(
            [
                "solver",
                "solved",
                "and says so",
                "false successes",
                "values of f over Ipopt's",
                "gradients",
            ],
            rows,
        )
    )


def _quickest(solve: Callable[[], Run], repeats: int) -> Run:
    return min((solve() for _ in range(repeats)), key=lambda run: run.seconds)


@with_one_blas_thread
def race(suite: str, seconds: float, repeats: int) -> None:
    """The reference is Ipopt's f under a far tighter tolerance, with its limits not relaxed.

    On a problem that is not convex, a solver may end at another local minimum.
    """
    rows, ratios = [], []
    for name, build in LARGER[suite].items():
        model, expressions, _ = problem = build()
        exact = model.f(ipopt.by_expressions(model, expressions, tol=1e-12, bound_relax_factor=0).x)
        runs = {
            "trgpu": _quickest(partial(problem.by_trgpu, max_time=seconds), repeats),
            "Ipopt": _quickest(partial(ipopt.by_expressions, model, expressions), repeats),
            "trust-constr": by_scipy(model, "trust-constr", seconds),
        }
        if suite != "large":
            runs["trgpu, with no Hessians"] = by_trgpu(model, 1, max_time=seconds)
        cells = [
            f"{run.seconds:.2f} s{'' if run.success else ', unfinished'}; f out by "
            f"{(model.f(run.x) - exact) / abs(exact):.0e}, c by {model.violation(run.x):.0e}"
            for run in runs.values()
        ]
        rows.append([name, f"{model.x0.size:,} / {model.lower.size:,}", *cells])
        ratios.append(runs["trgpu"].seconds / runs["Ipopt"].seconds)
    print(table(["problem", "n / m", *runs], rows))
    print(f"\ntrgpu takes {np.exp(np.log(ratios).mean()):.2f} of Ipopt's time, in geometric mean.")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.constrained", description=__doc__)
    parser.add_argument("suite", choices=["listed", "further", "held-out", *LARGER])
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--jobs", type=int, default=1, help="processes to use")
    parser.add_argument("--rerun", action="store_true", help="do not reuse peers' stored runs")
    parser.add_argument("--seconds", type=float, default=40, help="the limit on a larger problem")
    parser.add_argument("--repeats", type=int, default=3, help="time the quickest of so many runs")
    options = parser.parse_args()
    if options.suite in LARGER:
        race(options.suite, options.seconds, options.repeats)
    else:
        small(options.suite, options.solvers, options.jobs, options.rerun)


if __name__ == "__main__":
    main()
