"""The rule by which ``auto`` learns, judges and renews a preconditioner.

It is the rule for renting or buying. The products by which solves exceed a cheap one add up to a
budget, and a candidate is learned once the budget covers its price. A trial solve then decides
between it and the one in use, and the loser waits until the run has done ten times the work. So
learning never costs much more than the work that it might have saved.

Karlin, Manasse, Rudolph and Sleator, Competitive snoopy caching, Algorithmica 3 (1988).
"""

import math
import weakref
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._backends.base import Backend, Vector
from .._problems.curvature import Curvature
from .._problems.metric import Metric
from .._problems.pairs import Pairs
from .._problems.stored import stored
from .._problems.trouble import NumericalTrouble, is_out_of_memory
from . import candidates, factor_candidates
from .candidates import Candidate, CandidatesState, Source
from .compressed_hessian import CompressedHessian
from .costs import BATCH, Cost, affordable_pairs, product_passes
from .explicit_matrix import ExplicitMatrix
from .interface import Preconditioner
from .probing import Prober
from .recycling import Recycled

# Work and prices are in products. A solve of this many is cheap.
_CHEAP = 3
# A loser waits until the excess work has grown by this factor.
_PATIENCE = 10
# A challenger must be this much quicker, as it will need renewing and short trials flatter it.
_MARGIN = 1.5
# A trial lasts for a third of the last solve, within these limits.
_SHORTEST_TRIAL, _LONGEST_TRIAL = 6, 20
# Where a matrix has an exact inverse to offer, any other's trial and first solve may be wasted.
_DETOUR = 50
# A solve is cut short when something falls due, but never below this.
_SHORTEST_SOLVE = 12
# f and its gradient; and the assembly of a sparse matrix.
_POINT, _ASSEMBLY = 2.5, 20

# With a preconditioner, a limit on iterations, a tolerance and a value that is low enough: the
# value that a solve reaches, which starts at zero, and the iterations that it took.
TrialSolve = Callable[[Preconditioner, int, float, float], tuple[float, int]]

_FROM_PRODUCTS = (
    Candidate,
    candidates.DiagonalCandidate,
    candidates.BandCandidate,
    candidates.MultigridCandidate,
    candidates.CirculantCandidate,
)
_FROM_A_MATRIX = (
    *_FROM_PRODUCTS,
    factor_candidates.BlocksCandidate,
    factor_candidates.FactorCandidate,
)


def candidate_types(has_matrix: bool) -> tuple[type[Candidate], ...]:
    return _FROM_A_MATRIX if has_matrix else _FROM_PRODUCTS


@dataclass
class SelectorState:
    # The candidate in use, and the last one that a step was taken with.
    name: str = stored("name", "")
    last_used: str = stored("last_used", "")
    # The work of all solves beyond a cheap one's, and how much of that trials have spent.
    excess: float = stored("excess_work", 0.0)
    spent: float = stored("spent", 0.0)
    last_solve: float = stored("last_solve", 0.0)
    # The price of the candidate in use, and the work of the steps since it was last renewed.
    price: float = stored("price", 0.0)
    served: float = stored("served", 0.0)
    # The excess at which something next falls due. Zero has the prices looked at again.
    due_at: float = stored("due_at", 0.0)
    # For each candidate, in the order above: the excess before which it is not tried again.
    retry_at: np.ndarray | None = stored("retry_at")
    learned: CandidatesState = stored("learned", CandidatesState)


class Selector:
    """It keeps only what it has learned of B, so it can go on to serve a changed problem."""

    def __init__(
        self, backend: Backend, is_gradient_only: bool = False, state: SelectorState | None = None
    ) -> None:
        self.is_gradient_only, self.is_short_of_memory = is_gradient_only, False
        self._backend, self.state, self.pairs = backend, state or SelectorState(), Pairs(backend)
        self._compressed, self._explicit = CompressedHessian(backend), ExplicitMatrix(backend)
        self._fields = self._new_candidates()
        # The B that the one in use was last learned from, and whether that was damped.
        self._learned_from: Callable[[], Curvature | None] = lambda: None
        self._was_damped = False
        # Whether an error has ended a probe of B, and so may have left something half made.
        self._is_unsettled = False

    def states(self, prefix: str) -> dict[str, object]:
        """What a checkpoint keeps."""
        return {
            prefix: self.state,
            f"{prefix}.pairs": self.pairs.state,
            f"{prefix}.compressed": self._compressed.state,
            f"{prefix}.explicit": self._explicit.state,
        }

    # ---- The rule

    def renew(
        self,
        B: Curvature,
        metric: Metric,
        face: Callable[[], Metric],
        trial: TrialSolve,
        damping: Vector | None = None,
    ) -> None:
        """Before a step: keep what is in use up to date, and try whatever has fallen due.

        ``face`` gives the metric on the variables that a ``trial`` is to move.
        """
        self.meet(B)
        state, self._is_unsettled = self.state, True
        if self._learned_from() is B:
            state.served = 0.0
        elif state.name and state.served >= self.in_use.lifetime * state.price:
            self._relearn(B, metric, damping)
        while state.excess >= state.due_at:
            state.due_at, challenger = self._next_due(metric)
            if state.excess < state.due_at:
                break
            prober = Prober(B, 2 * (state.excess - state.spent), damping)
            if challenger is None:
                self._attempt(self._source.survey, prober)
            else:
                self._challenge(challenger, prober, face(), trial)
        self._is_unsettled = False

    def note_solve(self, products: int) -> None:
        """Take in a Newton step."""
        state = self.state
        state.last_solve = products
        state.excess += max(products - _CHEAP, 0)
        state.served += products + _POINT + _ASSEMBLY * self.has_matrix
        state.last_used = state.name or ("recycling" if self._has_pairs() else state.last_used)

    def note_multiplier(self, multiplier: float) -> None:
        """Take in a step's λ. The next may well be larger, and earlier ones count too."""
        learned = self.state.learned
        learned.shift = max(2 * multiplier, 0.3 * learned.shift)

    def note_quasi_newton_step(self) -> None:
        """Its pair makes up for some of the preconditioner's age."""
        self.state.served += 0.5
        self.state.last_used = self.state.name or self.state.last_used

    def most_products(self) -> float:
        """For one solve, so that what falls due need not wait for the end of a long one."""
        state = self.state
        wait = state.due_at - state.excess
        if state.served and self.uses_matrix:
            wait = min(wait, state.price)
        return max(wait + _CHEAP + 1, _SHORTEST_SOLVE)

    def _next_due(self, metric: Metric) -> tuple[float, Candidate | None]:
        """The next candidate to try, or None for the survey of B, and the excess that it needs."""
        state, source = self.state, self._source
        if not (source.is_surveyed or self._backend.distributed):
            return state.spent + self._in_products(source.survey_cost()), None
        due_at = {}
        for each, retry_at in zip(self._candidates.values(), self._retry_at, strict=True):
            price = self._price(each, metric) if each is not self.in_use else math.inf
            price += _DETOUR if self.has_matrix and not each.is_exact else _SHORTEST_TRIAL
            due_at[each] = max(state.spent + price, retry_at)
        first = min(due_at, key=due_at.__getitem__)
        return due_at[first], first

    def _challenge(
        self, challenger: Candidate, prober: Prober, metric: Metric, trial: TrialSolve
    ) -> None:
        state, before = self.state, prober.curvature.products
        is_learned = self._attempt(challenger.learn, prober)
        if self.in_use.needs_entries and self._source.values is None:
            self.drop()  # The challenger has found the pattern wrong.
        price = self._price(challenger, metric)
        if is_learned and price > state.excess - state.spent:
            self._use(self.in_use, [])  # Its true price is known only now, and it has to wait.
        elif is_learned and self._attempt(self._wins, challenger, metric, trial):
            self._note_learning(prober, price)
            self._use(challenger, [self.in_use, *self._outclassed_by(challenger, metric)])
        else:
            self._use(self.in_use, [challenger])
        state.spent += prober.curvature.products - before

    def _outclassed_by(self, winner: Candidate, metric: Metric) -> list[Candidate]:
        """What is cheaper but inexact is unlikely to do better, and nothing improves on exact."""
        costs = {each: self._iteration(each, metric) for each in self._candidates.values()}
        return [
            each
            for each, cost in costs.items()
            if (not each.is_exact if cost < costs[winner] else winner.is_exact)
            and each is not winner
        ]

    def _wins(self, challenger: Candidate, metric: Metric, trial: TrialSolve) -> bool:
        """Whether it lowers the model further than the one in use does for the same work."""
        pair = challenger, self.in_use
        new, old = (self._with_pairs(each.set_up(metric)) for each in pair)
        new_cost, old_cost = (self._iteration(each, metric) for each in pair)
        work = min(max(self.state.last_solve / 3, _SHORTEST_TRIAL), _LONGEST_TRIAL)
        margin = _MARGIN if challenger.name else 1.0
        for tolerance in (0.03, 0.0):
            value, count = trial(new, max(round(work / new_cost), 3), tolerance, -math.inf)
            allowed = max(round(margin * max(count, 1) * new_cost / old_cost), 1)
            wins = value < 0 and value < trial(old, allowed, 0.0, value)[0]
            # To finish in one iteration and yet lose is to have met only an outlying eigenvalue.
            if wins or count > 1:
                break
        return wins

    # ---- What is in use

    @property
    def in_use(self) -> Candidate:
        return self._fields[self._explicit.state.product > 0][self.state.name]

    @property
    def has_matrix(self) -> bool:
        """Whether B comes as a sparse matrix."""
        return self._explicit.state.product > 0

    @property
    def uses_matrix(self) -> bool:
        return self._explicit.state.product > 0 and self.in_use.needs_entries

    @property
    def most_pairs(self) -> int:
        if self.is_short_of_memory:
            return 0
        return affordable_pairs(self._backend, self._product_passes(), self.is_gradient_only)

    @property
    def recycles(self) -> bool:
        """Whether L-BFGS pairs update the preconditioner. One batch does too little for CG."""
        if not self.in_use.takes_pairs or self._backend.distributed:
            return False
        return (self._source.is_surveyed or len(self.pairs) > 0) and self.most_pairs > BATCH

    def set_up(self, metric: Metric) -> Preconditioner:
        return self._with_pairs(self.in_use.set_up(metric))

    def meet(self, B: Curvature) -> None:
        """Take note of the form that B has at this point."""
        has_matrix = B.sparsity is not None
        if not (has_matrix or self._explicit.state.product):
            return
        if self.has_matrix != has_matrix:
            # The user's matrix has come or gone, and the candidates with it.
            self.drop()
            self.state.retry_at = None
        self._explicit.meet(B)

    def adopt(self, name: str, B: Curvature) -> None:
        """Take up a candidate that is known to be exact. `refresh` will learn it if need be."""
        self.meet(B)
        if self.state.name != name:
            self._use(self._candidates[name], [self.in_use])
        self.state.last_used = name

    def refresh(self, B: Curvature, metric: Metric) -> None:
        """Before a long solve of Newton's system, for which an old or damped matrix won't do."""
        if self.uses_matrix and B.sparsity and (self._learned_from() is not B or self._was_damped):
            self._is_unsettled = True
            self._relearn(B, metric, None)
            self._is_unsettled = False

    def drop(self) -> None:
        """Go on with no preconditioner."""
        self._use(self._candidates[""], [self.in_use])
        self.pairs.forget()

    # ---- From one solve to the next

    def for_another_solve(self, backend: Backend) -> "Selector":
        if self._is_unsettled:
            self.forget()
        self.is_short_of_memory, self.state.last_used = False, ""
        # An MPI back end lasts for one solve. All that it learns, a diagonal, is in the state.
        return Selector(backend, self.is_gradient_only, self.state) if backend.distributed else self

    def confirms_pattern(self, B: Curvature, exactly: bool) -> bool | None:
        """Whether B has the sparsity pattern that was learned, or unless ``exactly`` most of it.
        None if none was."""
        if self.has_matrix != (B.sparsity is not None):
            return False
        try:
            return self._source.confirms_pattern(Prober(B, math.inf), exactly)
        except NumericalTrouble:
            return False

    def expire(self) -> None:
        """B has changed, though not its pattern."""
        self.state.served = math.inf
        self.pairs.forget()

    def release_spare(self) -> None:
        self._backend.release_spare()

    def forget(self) -> None:
        """Let go of all that has been learned, even if an error has left it half made."""
        self.pairs.forget()
        for state in (self.state.learned, self._compressed.state, self._explicit.state):
            vars(state).update(vars(type(state)()))
        vars(self.state).update(vars(SelectorState(learned=self.state.learned)))
        self._explicit.forget()
        self._fields, self._is_unsettled = self._new_candidates(), False

    # ---- Bookkeeping

    def _new_candidates(self) -> list[dict[str, Candidate]]:
        sources = (self._compressed, _FROM_PRODUCTS), (self._explicit, _FROM_A_MATRIX)
        return [
            {kind.name: kind(source, self.state.learned) for kind in kinds}
            for source, kinds in sources
        ]

    def _relearn(self, B: Curvature, metric: Metric, damping: Vector | None) -> None:
        state, in_use = self.state, self.in_use
        state.price = state.price or self._price(in_use, metric)
        budget, pattern = 2 * state.price + state.excess, self._compressed.pattern
        prober, state.served = Prober(B, budget, damping), 0.0
        is_learned = self._attempt(in_use.learn, prober)
        is_same = pattern is self._compressed.pattern and not self.has_matrix
        self._note_learning(prober, state.price if is_same else self._price(in_use, metric))
        # New entries may have made a factor far larger.
        if not (is_learned and state.price <= budget):
            self.drop()

    def _note_learning(self, prober: Prober, price: float) -> None:
        self._learned_from, self.state.price = weakref.ref(prober.curvature), price
        self._was_damped = prober.damping is not None

    def _use(self, winner: Candidate, losers: list[Candidate]) -> None:
        state, retry_at = self.state, self._retry_at.copy()
        for loser in losers:
            loser.release()
            retry_at[list(self._candidates).index(loser.name)] = _PATIENCE * state.excess
        if not winner.needs_entries:
            self._source.release()
        if winner is not self.in_use:
            state.served = 0.0
        state.name, state.retry_at, state.due_at = winner.name, retry_at, 0.0

    def _attempt(self, work: Callable[..., bool], *arguments: object) -> bool:
        """What cannot be learned, or does not fit in memory, is simply done without."""
        try:
            return work(*arguments)
        except NumericalTrouble:
            return False
        except Exception as error:
            # Other ranks could not know of it.
            if self._backend.distributed or not is_out_of_memory(error):
                raise
            return False

    def _has_pairs(self) -> bool:
        return len(self.pairs) > 0 and self.recycles

    def _with_pairs(self, base: Preconditioner) -> Preconditioner:
        return Recycled(base, self.pairs.state) if self._has_pairs() else base

    @property
    def _source(self) -> Source:
        return self._explicit if self._explicit.state.product else self._compressed

    @property
    def _candidates(self) -> dict[str, Candidate]:
        return self._fields[self.has_matrix]

    @property
    def _retry_at(self) -> np.ndarray:
        retry_at = self.state.retry_at
        return np.zeros(len(self._candidates)) if retry_at is None else retry_at

    # ---- Prices, in products

    def _product_passes(self) -> float:
        entries = self._explicit.state.product
        return product_passes(self._backend.global_size, self._source.row_length, entries)

    def _in_products(self, cost: Cost | None) -> float:
        return math.inf if cost is None else cost.products + cost.passes / self._product_passes()

    def _price(self, candidate: Candidate, metric: Metric) -> float:
        return self._in_products(candidate.cost(metric))

    def _iteration(self, candidate: Candidate, metric: Metric) -> float:
        cost = candidate.cost(metric)
        return 1 + (cost.applying if cost else math.inf) / self._product_passes()
