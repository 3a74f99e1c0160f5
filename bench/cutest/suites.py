"""Which problems are run, and what it means to solve one."""

import csv
import re
import warnings
from dataclasses import replace
from pathlib import Path

from ..meter import Limits, Run
from ..problems import Problem
from ..solvers import is_peer, solve, tolerance_of
from . import large, s2mpj

TOLERANCE = 1e-5
# The limit on products only ends inner loops that would never end by themselves.
LIMITS = Limits(values=1000, products=1_000_000)
# Gradients and products together, for a large problem.
BUDGET = 20_000
OVER_BUDGET = "over budget"
TUNING_SET = "A-H"
SMALL = ("unconstrained", "bounded")
LARGE = ("large", "large-bounded")
# The peer that each suite's counts are set against.
BASELINES = {"unconstrained": "trust-ncg", "bounded": "L-BFGS-B"} | dict.fromkeys(LARGE, "L-BFGS-B")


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


def load(suite: str, name: str) -> Problem:
    source = large if suite in LARGE else s2mpj
    return source.load(name, bounded=suite.endswith("bounded"))


def attempt(suite: str, solver: str, name: str, problem: Problem | None = None) -> Run:
    """One run. A caller that has loaded the ``problem`` already may pass it."""
    problem = problem or load(suite, name)
    with warnings.catch_warnings():
        if is_peer(solver):
            warnings.simplefilter("ignore")
        try:
            if suite in LARGE:
                return _solve_within_budget(solver, problem)
            return solve(solver, problem, TOLERANCE, LIMITS)
        except Exception as error:
            error.add_note(f"while {solver} was solving {name}")
            raise


def _solve_within_budget(solver: str, problem: Problem) -> Run:
    # The meter limits each kind of call by itself, so the sum is judged afterwards.
    limits = Limits(values=BUDGET, products=BUDGET)
    run = solve(solver, problem, max(TOLERANCE, tolerance_of(problem)), limits)
    over = run.gradients + run.products > BUDGET or run.outcome.startswith("limit")
    return replace(run, outcome=OVER_BUDGET) if over else run
