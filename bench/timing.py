"""Time trgpu against the fastest SciPy method on chosen large problems.

Full-size runs with peers are stored for ``python -m bench.report``.
"""

import argparse
import sys

from .contest import hold
from .meter import Limits
from .problems import HELD_OUT, PROBLEMS, TUNING, VALIDATION
from .report import contests
from .settings import FULL_SIZE, Settings

_SETS = {"tuning": TUNING, "validation": VALIDATION, "held-out": HELD_OUT, "all": tuple(PROBLEMS)}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.timing", description=__doc__)
    add, usual = parser.add_argument, Settings()
    choices, own_cap = [*_SETS, *PROBLEMS], usual.own_limits.seconds
    add("problems", nargs="+", choices=choices, metavar="problem", help="any of %(choices)s")
    add("--no-peers", action="store_true", help="run trgpu alone")
    add("--reduced", action="store_true", help="at the reduced sizes")
    add("--cap-multiple", type=float, help="stop a peer at this multiple of trgpu's time")
    add("--own-cap", type=float, default=own_cap, help="stop trgpu after this many seconds")
    options = parser.parse_args(arguments)
    settings = Settings(
        size=0 if options.reduced else FULL_SIZE,
        cap_multiple=options.cap_multiple,
        own_limits=Limits(options.own_cap),
    )

    names = dict.fromkeys(name for word in options.problems for name in _SETS.get(word, [word]))
    held = []
    for name in names:
        print(f"{len(held) + 1}/{len(names)} {name}", file=sys.stderr)
        held.append(hold(name, settings, with_peers=not options.no_peers))
        if settings.has_targets and not options.no_peers:
            held[-1].save()
    print(contests.markdown(held))
    if wrong := [contest.name for contest in held if contest.ours.wrong]:
        sys.exit(f"trgpu claimed success short of the tolerance on {', '.join(wrong)}")


if __name__ == "__main__":
    main()
