"""Which strategies a solve uses, and what its result reports. They are chosen here, once."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from .._constraints.kkt import KktNewton
from .._loop.fields import Describe, objective_fields
from .._loop.options import TrustRegion
from .._strategies.dense_newton import DenseNewton
from .._strategies.levenberg_marquardt import LM, LevenbergMarquardt
from .._strategies.newton import Newton
from .._strategies.newton_krylov import ABSOLUTE_GLTR, NewtonKrylov
from .._strategies.powell_hybrid import PowellHybrid
from .._strategies.secant_newton import SecantNewton
from .._strategies.stacked_fits import RadiusRule, StackedFits
from .._strategies.strategy import Strategy
from .._subproblems.context import Context
from .._subproblems.methods import METHODS, NamedMethod
from .constrained_fields import constrained_fields


class Plan(NamedTuple):
    method: NamedMethod
    general: Callable[[Context, NamedMethod], Strategy] = Newton
    # Whether a preconditioner is learned where CG is slow.
    learns: bool = False
    # Whether Newton's steps on a square J come first.
    solves_equations: bool = False
    describe: Describe = objective_fields
    # Whether the user has asked for this method and no other.
    is_named: bool = False
    # Whether Newton's steps on the KKT conditions come first.
    solves_kkt: bool = False

    def strategies(self, context: Context, region: TrustRegion) -> list[Strategy]:
        """The most special first."""
        problem, special = context.problem, list[Strategy]()
        is_auto = context.preconditioning.may_learn and not context.is_textbook
        if problem.is_fit and is_auto and not problem.backend.distributed:
            rule = RadiusRule(*(getattr(region, name) for name in RadiusRule._fields))
            special.append(StackedFits(context, rule))
        if self.solves_kkt and not (context.is_textbook or context.preconditioning.precond):
            special.append(KktNewton(context))
        hybrid = [PowellHybrid(context)] if self.solves_equations else []
        return [*special, *hybrid, self.general(context, self.method)]

    def with_constraints(self, is_small: bool) -> "Plan":
        """A quasi-Newton B would have to learn the penalty's curvature, which is known."""
        is_auto = not self.is_named
        plan = SECANT_AUTO._replace(general=DenseNewton) if is_small and is_auto else self
        return plan._replace(
            describe=partial(constrained_fields, self.describe), solves_kkt=is_auto
        )


NAMED = {name: Plan(method, is_named=True) for name, method in METHODS.items()}
# What "auto" is for `minimize`: when B is small, and given or not; large; or perhaps sparse.
SMALL_AUTO = Plan(METHODS["exact"], DenseNewton)
SECANT_AUTO = Plan(METHODS["exact"]._replace(is_updated=True), SecantNewton)
MATRIX_FREE_AUTO = Plan(ABSOLUTE_GLTR, NewtonKrylov, learns=True)
MATRIX_AUTO = Plan(ABSOLUTE_GLTR, LevenbergMarquardt, learns=True)

FOR_FITS = {
    "auto": Plan(LM, LevenbergMarquardt, learns=True),
    "lm": Plan(LM, LevenbergMarquardt, learns=True),
    "gauss-newton": Plan(METHODS["newton"]._replace(name="gauss-newton"), is_named=True),
    **{name: NAMED[name] for name, m in METHODS.items() if not (m.is_dense or m.is_line_search)},
}
