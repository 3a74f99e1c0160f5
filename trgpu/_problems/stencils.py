"""Three-point difference formulas for the columns of a Jacobian, inside bounds.

Columns that share no row form a group, and one evaluation serves them all. In a dense Jacobian each
column is its own group.

Curtis, Powell and Reid, On the estimation of sparse Jacobian matrices, Journal of the Institute of
Mathematics and its Applications 13 (1974).
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from .._sparse.colouring import colours
from .dense import norm, row_norms

HostFunction = Callable[[np.ndarray], np.ndarray]


def exact_steps(steps: np.ndarray) -> np.ndarray:
    """Rounded down to powers of two, which move x exactly however far it is from zero."""
    return np.ldexp(0.5, np.frexp(steps)[1])


class Stencil:
    """A function's differences about one x, with one column to a group.

    Entries are held column by column. ``which`` is a mask of columns. Floating-point warnings must
    be turned off by the caller.
    """

    def __init__(
        self, function: HostFunction, x: np.ndarray, value: np.ndarray, bounds: np.ndarray
    ) -> None:
        self._function, self._x, self.value, self._bounds = function, x, value, bounds
        self._below, self._above = x - bounds[0], bounds[1] - x
        # The change in f, by the variable that was moved and where to.
        self.known: dict[tuple[int, float], np.ndarray] = {}
        # The derivatives of the columns last taken, each in its own variable.
        self.second_derivatives = np.empty(0)
        # Of the last trial and the best: the steps asked for, and the entries that they gave.
        self._trial_steps, self.steps, self._sides = np.zeros((3, x.size))
        self._trial, self._best = self._zeros(), self._zeros()

    def take(self, which: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Make a trial. Returns the steps taken, and the norms of first and second differences."""
        sizes, least = np.zeros((3, steps.size)), 2 * np.spacing(abs(self._x))
        self._trial_steps, self._trial[self._entries(which)] = steps, 0
        for room, side in self._choices(steps):
            if (due := which & (room >= least)).any():
                h = exact_steps(room)
                offsets = np.where(side, side * [[1], [2]], [[1], [-1]]) * h
                (a, b), secants = self._changes(due, offsets)
                secants[0] /= a
                secants[1] /= b
                slopes = secants[0] * (b / (b - a)) - secants[1] * (a / (b - a))
                self._trial[self._entries(due)] = slopes
                self._sides[due], h = side[due], h[due]
                gaps = secants[0] - secants[1]
                curvatures, self.second_derivatives = self._norms(due, gaps), gaps * (2 / (a - b))
                sizes[:, due] = h, self._norms(due, slopes) * h, curvatures * h
            has_failed = ~(sizes[1] < np.inf)
            which = has_failed | (which & ~due)
            if not which.any():
                break
            sizes[1:, has_failed] = np.inf
        return sizes

    def _choices(self, steps: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Steps and sides to try in turn: central (0) or, beside a bound or a NaN, one-sided."""
        fits = np.minimum(self._below, self._above) >= steps
        up, down = np.minimum(steps, self._above / 2), np.minimum(steps, self._below / 2)
        room, wider = np.maximum(up, down), np.where(up >= down, 1.0, -1.0)
        yield np.where(fits, steps, room), np.where(fits, 0, wider)
        yield room * fits, wider
        yield np.minimum(up, down), -wider

    def keep(self, which: np.ndarray) -> None:
        """Put these columns of the last trial in the Jacobian."""
        entries = self._entries(which)
        self._best[entries], self.steps[which] = self._trial[entries], self._trial_steps[which]

    def high_differences(self, which: np.ndarray, h: np.ndarray) -> np.ndarray:
        """The last trial's noise or truncation error, from its third and fourth differences."""
        below, above, errors = self._below, self._above, np.zeros(h.size)
        is_central = (self._sides == 0) & (np.minimum(below, above) >= 2 * h)
        side = np.where(self._sides == 0, np.where(above > below, 1, -1), self._sides)
        # Where a bound leaves no room for five points, they are put closer together.
        one_way = side * np.where(np.where(side > 0, above, below) >= 4 * h, h, h / 4)
        multiples = np.arange(5)[:, None]
        offsets = np.where(is_central, (multiples - 2) * h, multiples * one_way)
        third = np.diff(self._changes(which, offsets)[1], 3, axis=0)
        # The divisors make each an estimate of the standard deviation of independent noise.
        scaled = (*third / 20**0.5, (third[1] - third[0]) / 70**0.5)
        errors[which] = np.max([self._norms(which, each) for each in scaled], axis=0)
        return np.where(errors < np.inf, errors, np.inf)

    def _changes(self, which: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of offsets and each entry: the move after rounding, and the change in f."""
        moved = np.minimum(np.maximum(self._x + offsets, self._bounds[0]), self._bounds[1])
        moved = moved.astype(self._x.dtype, copy=False)
        moves = np.subtract(moved, self._x, dtype=float)
        return self._spread(which, moves), self._evaluate(which, moved)

    def _change_to(self, columns: Any, moved: np.ndarray) -> np.ndarray:
        point = self._x.copy()
        point[columns] = moved[columns]
        return self._function(point) - self.value

    # ---- What depends on the grouping

    def _evaluate(self, which: np.ndarray, moved: np.ndarray) -> np.ndarray:
        columns = which.nonzero()[0].tolist()
        changes = np.zeros((len(moved), len(columns), self.value.size))
        for point, rows in zip(moved, changes, strict=True):
            for place, k in enumerate(columns):
                if (key := (k, point[k])) not in self.known and point[k] != self._x[k]:
                    is_finite = abs(point[k]) < np.inf
                    self.known[key] = self._change_to(k, point) if is_finite else np.array(np.nan)
                rows[place] = self.known.get(key, 0)
        return changes

    def _zeros(self) -> np.ndarray:
        return np.zeros((self._x.size, self.value.size))

    def _entries(self, which: np.ndarray) -> np.ndarray:
        return which

    def _spread(self, which: np.ndarray, moves: np.ndarray) -> np.ndarray:
        return moves[:, which, None]

    def _norms(self, which: np.ndarray, entries: np.ndarray) -> np.ndarray:
        return row_norms(entries)

    def magnitudes(self, terms: np.ndarray) -> tuple[Any, Any]:
        """In each column's rows: the norm of f, and the largest of the columns' ``terms``."""
        return norm(self.value), terms.max()

    def matrix(self) -> Any:
        return np.ascontiguousarray(self._best.T)


class ColumnGroups:
    """A sparsity pattern in canonical CSC form, with its columns coloured into groups."""

    def __init__(self, pattern: Any) -> None:
        self.pattern, self.rows, self.colours = pattern, pattern.indices, colours(pattern)
        self.columns = np.arange(pattern.shape[1]).repeat(np.diff(pattern.indptr))
        of_entries = self.colours[self.columns]
        ends = np.bincount(of_entries, minlength=self.colours.max() + 1).cumsum()
        self.entries = np.split(np.argsort(of_entries, kind="stable"), ends[:-1])


class GroupedStencil(Stencil):
    """The same for a sparse Jacobian. With ``checks``, the first evaluations test the pattern."""

    def __init__(self, groups: ColumnGroups, checks: bool, *arguments: Any) -> None:
        self._groups, self._checks = groups, checks
        super().__init__(*arguments)

    def _evaluate(self, which: np.ndarray, moved: np.ndarray) -> np.ndarray:
        groups, changes = self._groups, np.zeros((len(moved), self._trial.size))
        for colour in np.unique(groups.colours[which]).tolist():
            entries, columns = groups.entries[colour], which & (groups.colours == colour)
            for point, row in zip(moved, changes, strict=True):
                change = self._change_to(columns, point)
                row[entries] = change[groups.rows[entries]]
            if self._checks:
                self._check_pattern(abs(change), groups.rows[entries])
        self._checks = False
        return changes[:, self._entries(which)]

    def _check_pattern(self, change: np.ndarray, marked: np.ndarray) -> None:
        round_off = 1e3 * np.finfo(self._x.dtype).eps * abs(self.value).max()
        allowed = 1e-3 * change[marked].max(initial=0.0) + round_off
        change[marked] = 0
        if change.max() > allowed:
            raise ValueError(
                "jac_sparsity must mark every entry of the Jacobian that can be non-zero, "
                f"but residual {change.argmax()} depends on a variable that its row does not mark"
            )

    def _zeros(self) -> np.ndarray:
        return np.zeros(self._groups.rows.size)

    def _entries(self, which: np.ndarray) -> np.ndarray:
        return which[self._groups.columns]

    def _spread(self, which: np.ndarray, moves: np.ndarray) -> np.ndarray:
        return moves[:, self._groups.columns[self._entries(which)]]

    def _norms(self, which: np.ndarray, entries: np.ndarray) -> np.ndarray:
        columns = self._groups.columns[self._entries(which)]
        sums = np.bincount(columns, abs(entries), which.size)
        shares = entries / np.where(sums > 0, sums, 1)[columns]  # Their squares cannot overflow.
        return (sums * np.sqrt(np.bincount(columns, shares * shares, which.size)))[which]

    def magnitudes(self, terms: np.ndarray) -> tuple[Any, Any]:
        rows, columns = self._groups.rows, self._groups.columns
        by_row, by_column = np.zeros(self.value.size), np.zeros(terms.size)
        np.maximum.at(by_row, rows, terms[columns])
        np.maximum.at(by_column, columns, by_row[rows])
        return self._norms(np.ones(terms.size, bool), self.value[rows]), by_column

    def matrix(self) -> Any:
        pattern = self._groups.pattern
        arrays = (self._best, pattern.indices, pattern.indptr)
        return scipy.sparse.csc_matrix(arrays, pattern.shape).tocsr()
