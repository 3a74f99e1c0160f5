"""Print the stored benchmark results as Markdown, and draw them."""

import argparse
import os
from pathlib import Path

from .. import store
from .tables import SECTIONS


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.report", description=__doc__)
    parser.add_argument("images", nargs="?", type=Path, help="a directory for the plots")
    parser.add_argument("--results", help="where the results are, if not in bench/results")
    options = parser.parse_args()
    if options.results:
        os.environ["TRGPU_BENCH_RESULTS"] = options.results
    if not store.load():
        parser.error(f"there are no results in {store.directory()}; run `pytest bench` first")
    print("\n\n".join(filter(None, (section() for section in SECTIONS))))
    if options.images:
        from .plots import draw_all

        draw_all(options.images)


if __name__ == "__main__":
    main()
