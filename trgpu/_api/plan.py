"""Which strategies a solve uses, and what its result reports. They are chosen here, once."""

from collections.abc import Callable
from typing import NamedTuple

from .._constraints.verdicts import constrained_fields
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


class Plan(NamedTuple):
    method: NamedMethod
    general: Callable[[Context, NamedMethod], Strategy] = Newton
    # Whether a preconditioner is learned where CG is slow.
    learns: bool = False
    # Whether Newton's steps on a square J come first.
    solves_equations: bool = False
    describe: Describe = objective_fields

    def strategies(self, context: Context, region: TrustRegion) -> list[Strategy]:
        """The most special first."""
        problem, special = context.problem, []
        is_auto = context.preconditioning.may_learn and not context.is_textbook
        if problem.is_fit and is_auto and not problem.backend.distributed:
            rule = RadiusRule(*(getattr(region, name) for name in RadiusRule._fields))
            special.append(StackedFits(context, rule))
        hybrid = [PowellHybrid(context)] if self.solves_equations else []
        return [*special, *hybrid, self.general(context, self.method)]

    def with_constraints(self, is_small: bool) -> "Plan":
        """A quasi-Newton B would have to learn the penalty's curvature, which is known."""
        is_auto = self.learns or self.general in (DenseNewton, SecantNewton)
        plan = SECANT_AUTO._replace(general=DenseNewton) if is_small and is_auto else self
        return plan._replace(describe=constrained_fields(self.describe))


NAMED = {name: Plan(method) for name, method in METHODS.items()}
# What "auto" is for `minimize`: when B is small, and given or not; large; or perhaps sparse.
SMALL_AUTO = Plan(METHODS["exact"], DenseNewton)
SECANT_AUTO = Plan(METHODS["exact"]._replace(is_updated=True), SecantNewton)
MATRIX_FREE_AUTO = Plan(ABSOLUTE_GLTR, NewtonKrylov, learns=True)
MATRIX_AUTO = Plan(ABSOLUTE_GLTR, LevenbergMarquardt, learns=True)

FOR_FITS = {
    "auto": Plan(LM, LevenbergMarquardt, learns=True),
    "lm": Plan(LM, LevenbergMarquardt, learns=True),
    "gauss-newton": Plan(METHODS["newton"]._replace(name="gauss-newton")),
    **{name: Plan(m) for name, m in METHODS.items() if not (m.is_dense or m.is_line_search)},
}
