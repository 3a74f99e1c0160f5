"""Puts a solve together from the keywords that every front end shares."""

import math
import os
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from typing import Any

from .._backends.base import Backend
from .._backends.mpi import MpiBackend
from .._backends.mpi_team import Team
from .._checkpoint.checkpoint import Checkpoint, CheckpointOptions
from .._constraints.outer import OuterIteration
from .._interop.adapter import Adapter, backend_for
from .._interop.inputs import own_vector
from .._interop.variables import Variables
from .._loop.acceptance import RatioTest
from .._loop.options import TrustRegion, check_number
from .._loop.radius import Radius
from .._loop.recovery import Recovery
from .._loop.result import Result
from .._loop.run import Observer, Run
from .._loop.solver import Solver
from .._preconditioners.preconditioning import Preconditioning
from .._preconditioners.selection import Selector
from .._problems.budget import Budget
from .._problems.callables import UserFunction, check_callable
from .._problems.dense import SMALL
from .._problems.path import Path
from .._problems.problem import Domain, Export, Problem
from .._strategies.recall import Memory, Recall
from .._subproblems.context import Context
from .._subproblems.methods import NamedMethod
from .._subproblems.subproblem import Estimates, krylov_limits
from .._termination.limits import Clock, Limits
from .._termination.termination import Termination
from .._termination.tolerances import Tolerances
from . import arguments, ranks
from .bounds import box_from
from .constraints import check_with, constrained, constraints_from
from .keywords import Keywords
from .observers import observing
from .plan import Plan
from .warm_start import borrowed, check_warm_start

# For the advice in an out-of-memory error.
_VECTORS_NEEDED = 14


@dataclass(frozen=True)
class Setting:
    """What every callable of the user's is called through."""

    backend: Backend
    adapter: Adapter
    budget: Budget | None = None

    def objective(self, name: str, function: Any, gives_both: bool) -> UserFunction:
        function = self.adapter.callable(name, function, gives_both)
        return UserFunction(name, function, self.backend, budget=self.budget)

    def wrap(self, name: str, function: Any, watched_calls: int = 2) -> UserFunction | None:
        if function is None:
            return None
        function = self.adapter.callable(name, function)
        if self.backend.distributed and name in ("jac", "hess"):
            function = ranks.followed_by_meeting(function, self.backend)
        return UserFunction(name, function, self.backend, watched_calls, self.budget)


def solve(
    x0: Any,
    keywords: Keywords,
    choose_plan: Callable[[Backend], Plan],
    build_problem: Callable[[Domain, Setting], Problem],
) -> Result:
    """``choose_plan`` also refuses what cannot be done, before any vector is allocated."""
    if keywords.comm is None:
        return _solve(x0, keywords, choose_plan, build_problem, None)
    # Round the checks too, since one rank alone may have a bad argument.
    with Team(keywords.comm) as team:
        return _solve(x0, keywords, choose_plan, build_problem, team)


def _solve(
    x0: Any,
    keywords: Keywords,
    choose_plan: Callable[[Backend], Plan],
    build_problem: Callable[[Domain, Setting], Problem],
    team: Team | None,
) -> Result:
    limits = arguments.limits_from(keywords)
    region = arguments.region_from(keywords.trust_region)
    progress = arguments.check_flag("progress", keywords.progress)
    if keywords.precond is not None and keywords.precond is not False:
        check_callable("precond", keywords.precond, ", False or None")
    if keywords.callback is not None:
        check_callable("callback", keywords.callback, " or None")
    check_warm_start(keywords.warm_start)
    constraints, ctol = (
        constraints_from(keywords.constraints),
        arguments.tolerance("ctol", keywords.ctol),
    )
    if constraints and team is not None:
        raise ValueError("constraints need all of x in one process, so they refuse comm")
    saving = _checkpoint_options(keywords)
    variables = x0 if isinstance(x0, Variables) else Variables("x0", x0)
    backend, start = backend_for(variables, keywords.device), variables.array
    if team is not None:
        backend = MpiBackend(backend, team)
    plan = choose_plan(backend)
    is_small = backend.size <= SMALL and not callable(keywords.precond)
    if constraints:
        check_with(constraints, backend)
        plan = plan.with_constraints(is_small)
    method = plan.method
    _check_combination(method, keywords, region.hessian_every)
    if keywords.precond is False and plan.learns:
        plan, region = plan._replace(learns=False), replace(region, lanczos_memory=0)
    if team is not None:
        ranks.check_alike(team, ranks.shared_settings(keywords, backend, method, limits, region))
        keywords = ranks.with_stand_ins(keywords, backend)

    with (
        backend.activate(_VECTORS_NEEDED),
        observing(backend, keywords.callback, progress) as observers,
        variables.explaining(),
        borrowed(keywords.warm_start, backend) if keywords.warm_start else nullcontext() as memory,
    ):
        args = keywords.args if isinstance(keywords.args, tuple) else (keywords.args,)
        adapter = Adapter(variables, backend, args)
        is_limited = min(limits.max_calls, limits.max_time) < math.inf
        budget = Budget(limits.max_calls) if is_limited else None
        setting = Setting(backend, adapter, budget)
        domain = _domain(start, keywords, setting, method)
        problem = build_problem(domain, setting)
        if constraints:
            problem = constrained(problem, constraints, domain, adapter)
        given = keywords.precond if callable(keywords.precond) else None
        precond = setting.wrap("precond", given, watched_calls=1)
        checkpoint = Checkpoint(saving, problem, method.name) if saving else None
        selectors = _selectors(problem, plan, memory, bool(checkpoint and checkpoint.exists))
        preconditioning = Preconditioning(problem, precond, selectors, plan.learns)
        parts = (plan, region, limits, preconditioning, adapter, observers, checkpoint, memory)
        try:
            solver = assemble(problem, start, *parts)
            result = (OuterIteration(solver, ctol) if constraints else solver).solve()
        except BaseException as error:
            with suppress(Exception):
                adapter.add_aux(error.partial_result, may_evaluate=False)  # type: ignore[attr-defined]
            raise
        adapter.add_aux(result, may_evaluate=budget is None or budget.calls_left > 0)
        return result


def _selectors(
    problem: Problem, plan: Plan, memory: Memory | None, is_resumed: bool
) -> list[Selector]:
    """New ones, or those of a warm start if it was left by the same kind of solve."""
    backend, is_gradient_only = (
        problem.backend,
        problem.has_only_products and problem.has_differences,
    )
    steps = plan.method.name, plan.learns, plan.solves_equations
    source = problem.front_end, problem.update_name, is_gradient_only
    kind = *steps, *source, backend.distributed, backend.global_size, backend.offset
    if memory is not None and all(backend.gather(float(memory.kind == kind and not is_resumed))):
        return memory.selectors
    selectors = [Selector(backend, is_gradient_only) for _ in range(1 + plan.solves_equations)]
    if memory is not None:
        memory.begin_afresh(kind, selectors)
    return selectors


def _domain(start: Any, keywords: Keywords, setting: Setting, method: NamedMethod) -> Domain:
    backend, scale = setting.backend, keywords.scale
    box = setting.adapter.site.box = box_from(
        setting.adapter.bounds(keywords.bounds), start, backend
    )
    if box is not None and method.is_line_search:
        raise ValueError(f'method="{method.name}" cannot honour bounds. Use method="auto".')
    if callable(scale):
        scale = setting.wrap("scale", scale)
    elif scale is not None:
        scale = arguments.scale_from(setting.adapter.scale(scale), start.shape, backend)
    return Domain(backend, start.shape, box, scale, setting.budget)


def assemble(
    problem: Problem,
    start: Any,
    plan: Plan,
    region: TrustRegion,
    limits: Limits,
    preconditioning: Preconditioning,
    export: Export,
    observers: list[Observer],
    checkpoint: Checkpoint | None,
    memory: Memory | None = None,
) -> Solver:
    """A solver for one run. ``preconditioning`` may bring what another run has learned of B."""
    backend, box, method = problem.backend, problem.box, plan.method
    x = own_vector("x0", start, backend)
    if box is not None:
        box.clip(backend, x, x, x, 0.0)
    clock, tolerances, path = Clock(backend, limits.max_time), Tolerances(problem, limits), Path()
    inner = krylov_limits(backend, region.max_inner, region.lanczos_memory)
    if limits.max_time < math.inf:
        inner = inner._replace(out_of_time=clock.expired)
    rules = tolerances.fall_needed, region.max_radius, region.rule == "fixed"
    context = Context(problem, path, Estimates(), preconditioning, inner, *rules)

    strategies = plan.strategies(context, region)
    if memory is not None:
        strategies.insert(0, Recall(context, memory, plan.solves_equations))
    ratio_test = RatioTest(problem, path, region.accept_above, method.is_line_search)
    radius = Radius(region, method.is_line_search, box is not None)
    termination = Termination(context, tolerances, limits, clock, method)
    parts = radius, termination, Recovery(problem)
    run = Run(context, strategies, *parts, x, plan.describe, export, observers, clock, checkpoint)
    return Solver(context, strategies, ratio_test, *parts, run)


def _check_combination(method: NamedMethod, keywords: Keywords, hessian_every: int) -> None:
    if callable(keywords.precond) and not method.takes_preconditioner:
        raise ValueError(
            f'precond is for the Krylov methods, and method="{method.name}" has no use for it. '
            'Use method="auto", or scale.'
        )
    if hessian_every > 1 and method.name != "newton":
        raise ValueError(
            f'trust_region.hessian_every is for method="newton", not method="{method.name}"'
        )


def _checkpoint_options(keywords: Keywords) -> CheckpointOptions | None:
    resume = arguments.check_flag("resume", keywords.resume)
    every = check_number(
        "checkpoint_every", keywords.checkpoint_every, lambda v: v >= 0, "at least 0 seconds"
    )
    given = keywords.checkpoint
    if given is None:
        if resume:
            raise ValueError("resume=True needs checkpoint, the path of the file to go on from")
        return None
    if not isinstance(given, str | bytes | os.PathLike):
        raise TypeError(f"checkpoint must be a path or None, not {type(given).__name__}")
    path = os.fsdecode(given)
    if not os.path.basename(path) or "\0" in path:
        raise ValueError(f"checkpoint must name a file, but is {path!r}")
    return CheckpointOptions(path, every, resume)
