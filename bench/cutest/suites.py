"""Which problems are run, and what it means to solve one."""

import csv
import re
import warnings
from pathlib import Path

from ..meter import Limits, Run
from ..solvers import is_peer, solve
from . import s2mpj

TOLERANCE = 1e-5
# The limit on products only ends inner loops that would never end by themselves.
LIMITS = Limits(values=1000, products=1_000_000)
TUNING_SET = "A-H"
# The peer that each suite's counts are set against.
BASELINES = {"unconstrained": "trust-ncg", "bounded": "L-BFGS-B"}


def names(suite: str) -> list[str]:
    return (Path(__file__).parent / f"{suite}.txt").read_text().split()


def matches(name: str, pattern: str) -> bool:
    """``pattern`` is a problem's name, or a range of initials such as A-H."""
    if re.fullmatch("[A-Z]-[A-Z]", pattern):
        return pattern[0] <= name[0].upper() <= pattern[2]
    return name == pattern


def quick_bounded_names() -> list[str]:
    """The rule behind ``bounded.txt``, which depends on no solver and no clock.

    It takes every problem with bounds alone and n ≤ 100 at its default size whose objective is
    made of at most 500 groups and elements in all.
    """
    with (s2mpj.library() / "probinfo_python.csv").open() as table:
        rows = [row for row in csv.DictReader(table) if row["ptype"] == "b"]
    small = sorted(row["problem_name"] for row in rows if int(row["dim"]) <= 100)
    return [name for name in small if _terms(name) <= 500]


def _terms(name: str) -> int:
    return sum(1 + len(group.elements) for group in s2mpj.groups_of(s2mpj.definition(name)))


def attempt(suite: str, solver: str, name: str) -> Run:
    problem = s2mpj.load(name, bounded=suite == "bounded")
    with warnings.catch_warnings():
        if is_peer(solver):
            warnings.simplefilter("ignore")
        try:
            return solve(solver, problem, TOLERANCE, LIMITS)
        except Exception as error:
            error.add_note(f"while {solver} was solving {name}")
            raise
