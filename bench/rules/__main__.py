"""Switch off one rule of the solver at a time, and report what changes.

"calls" is the geometric mean ratio of values, gradients and products to the baseline's, over the
problems that both solve. So a rule pays if "solved" is negative or "calls" is above 1.
"""

import argparse
import math
from pathlib import Path

from . import saved
from .comparison import markdown
from .running import BASELINE, Plan, measure
from .suites import SUITES
from .switchboard import DEFAULT_FILE, switchboard


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m bench.rules", description=__doc__)
    add = parser.add_argument
    add("--rules", nargs="+", help="a+b is both at once; default: all, unless saving or comparing")
    add("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    add("--jobs", type=int, default=1, help="processes to use")
    add("--most-seconds", type=float, default=math.inf, help="run a slower problem only once")
    add("--switches", type=Path, default=DEFAULT_FILE, help="another file of switches")
    add("--save", type=Path, metavar="FILE", help="store the baseline")
    add("--compare", type=Path, metavar="FILE", help="set the baseline against a stored one")
    return parser


def main(arguments: list[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.jobs < 1:
        parser.error("--jobs must be at least 1")
    for file in (options.switches, options.compare):
        if file and not file.is_file():
            parser.error(f"{file} is not a file")
    if options.save and not options.save.parent.is_dir():
        parser.error(f"{options.save.parent} is not a folder")

    # Saving and comparing need no switches, so they work on any version of the library.
    configurations = options.rules or []
    if options.rules or not (options.save or options.compare):
        known = switchboard(options.switches).rules
        configurations = options.rules or known
        if unknown := set("+".join(configurations).split("+")) - set(known):
            parser.error(f"unknown: {', '.join(sorted(unknown))}; the rules: {', '.join(known)}")
    plan = Plan(options.switches, configurations, options.most_seconds)
    stored = saved.load(options.compare) if options.compare else {}

    for suite in options.suites:
        absent = options.compare and suite not in stored and f"{options.compare} lacks it"
        if reason := SUITES[suite].obstacle or absent:
            print(f"## {suite}: skipped, as {reason}\n")
            continue
        variants = measure(plan, suite, options.jobs)
        baseline = variants.pop(BASELINE)
        if options.save:
            saved.save(options.save, suite, baseline)
        if options.compare:
            print(markdown(f"{suite}, as stored", stored[suite], {"now": baseline}), flush=True)
        if variants or not options.compare:
            print(markdown(suite, baseline, variants), flush=True)


if __name__ == "__main__":
    main()
