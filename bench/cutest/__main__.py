"""Run solvers on CUTEst problems.

A small problem is solved at ‖g‖₂ ≤ 1e-5 within 1000 values of f, and a large one at
‖g‖₂ ≤ max(1e-5, 1e-9 ‖g₀‖₂) within 20,000 gradients and products.
"""

import argparse

from .. import store
from . import suites, summary
from .running import gather


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.cutest", description=__doc__)
    parser.add_argument("--solvers", nargs="+", help="methods of trgpu or of SciPy")
    parser.add_argument("--names", nargs="+", help="names, or ranges like A-H; default: all")
    parser.add_argument("--bounded", action="store_true", help="the problems with bounds")
    parser.add_argument("--large", action="store_true", help="those with 100 < n ≤ 30,000")
    parser.add_argument("--jobs", type=int, default=1, help="processes to use")
    parser.add_argument("--rerun", action="store_true", help="do not reuse peers' stored runs")
    parser.add_argument("--each", action="store_true", help="print every run's counts")
    options = parser.parse_args()

    unconstrained, bounded = suites.LARGE if options.large else suites.SMALL
    suite = bounded if options.bounded else unconstrained
    solvers = options.solvers or ["auto", suites.BASELINES[suite]]
    listed = suites.names(suite)
    patterns = options.names or listed
    for pattern in patterns:
        if not any(suites.matches(name, pattern) for name in listed):
            parser.error(f"no {suite} problem matches {pattern}")
    names = [name for name in listed if any(suites.matches(name, p) for p in patterns)]

    runs = {solver: gather(suite, solver, names, options.jobs, options.rerun) for solver in solvers}
    for name in names if options.each else ():
        for solver in solvers:
            run = runs[solver][name]
            print(
                f"{name:12} {solver:13} {run.values:5} values {run.products:7} products"
                f"  ‖g‖ {run.grad_norm:7.1e}  {run.outcome}"
            )
    print(summary.markdown(suite, solvers, names))
    picture = store.directory() / f"cutest-{suite}.png"
    summary.draw_profiles(suite, solvers, names, picture)
    print(f"\nPerformance profile: {picture}")


if __name__ == "__main__":
    main()
