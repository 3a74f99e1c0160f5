"""A sparse B, recovered from one product with the seed vector of each colour of its columns.

The pattern is found from products too: as a stencil, as scattered entries, or failing those as
dense. A random product checks each reading.

Curtis, Powell and Reid, On the estimation of sparse Jacobian matrices, J. Inst. Math. Appl. 13
(1974).
"""

import math
from dataclasses import dataclass

from .._backends.base import Backend, Vector, power_of_two
from .._backends.vector import Table
from .._problems.stored import stored
from . import scattered
from .border import Bordered
from .costs import Cost
from .learned import Inverse
from .probing import Prober
from .sliced import Matrix
from .stencil import MOST_DENSE_ROWS, Stencil

_SEED = 20
# A reading is kept while its rows are wrong by less than this in the mean, and this at the worst.
_CURRENT, _WORST = 0.01, 0.1
# A pattern with more than this share of its rows wrong is given up.
_MOST_WRONG = 0.05
_MOST_LOOKS = 4
# What a look at a few rows is likely to take.
_SURVEY_PRODUCTS = 6


@dataclass
class CompressedHessianState:
    stencil: Stencil = stored("stencil", Stencil)
    # Neither a stencil nor a scattered pattern fits, so every entry has to be read.
    is_dense: bool = stored("is_dense", False)
    # Row i's column of colour c, or −1, at [c, i]; each column's colour; and the widest offset.
    pattern: Table | None = stored("pattern")
    colours: Table | None = stored("colours")
    width: int = stored("width", 0)
    # B times each colour's seed vector, and the columns of the dense rows, which no seed includes.
    products: Table | None = stored("products")
    border: tuple[Vector, ...] = stored("border", ())
    # What brings the entries to sizes near one.
    factor: float = stored("factor", 1.0)
    # How often the products have been taken, and which time was the first with this pattern.
    readings: int = stored("readings", 0)
    first_reading: int = stored("first_reading", 0)


class CompressedHessian:
    """It gives `unit` · B, whose entries are of a size near one, without the variables that a mask
    ``free`` holds fixed. Each reading replaces `values`, and a change of pattern `pattern`."""

    # The mean square of the rows' lengths over the square of their mean.
    unevenness = 1.0

    def __init__(self, backend: Backend) -> None:
        self.state, self.backend = CompressedHessianState(), backend

    @property
    def is_surveyed(self) -> bool:
        return self.state.stencil.row_length > 0

    @property
    def is_dense(self) -> bool:
        return self.state.is_dense

    @property
    def is_stencil(self) -> bool:
        return self.state.stencil.is_usable()

    @property
    def row_length(self) -> int:
        """Entries a row, which is n until fewer have been seen."""
        is_sparse = self.is_surveyed and not self.state.is_dense
        return self.state.stencil.row_length if is_sparse else self.backend.global_size

    @property
    def slots(self) -> int:
        """How many products one reading takes, or is likely to."""
        state, size = self.state, self.backend.size
        if state.pattern is not None:
            return len(state.pattern)
        if state.is_dense:
            return size
        return state.stencil.modulus(size) if state.stencil.is_usable() else 2 * self.row_length

    @property
    def width(self) -> int:
        """How far from the diagonal the entries lie, at most."""
        stencil = self.state.stencil
        if self.state.pattern is not None:
            return self.state.width
        is_open = not self.state.is_dense and stencil.is_usable() and not stencil.wraps
        return int(stencil.offsets[-1]) if is_open else self.backend.size - 1  # type: ignore[index]

    @property
    def bytes(self) -> int:
        vector = self.backend.dtype.itemsize * self.backend.size
        return (
            self.slots * (vector + 4 * self.backend.size)
            + 2 * len(self.state.stencil.border) * vector
        )

    @property
    def unit(self) -> float:
        return self.state.factor

    @property
    def values(self) -> Table | None:
        return self.state.products

    @property
    def pattern(self) -> Table | None:
        return self.state.pattern

    @property
    def readings(self) -> range:
        """The numbers of the readings that have had the present pattern."""
        return range(self.state.first_reading, self.state.readings + 1)

    def survey_cost(self) -> Cost:
        return Cost(_SURVEY_PRODUCTS)

    def reading_cost(self) -> Cost:
        """Of one reading, and of finding the pattern first if need be."""
        state = self.state
        products = self.slots + len(state.stencil.border) + 1
        if state.pattern is not None or state.is_dense or self.is_stencil:
            return Cost(products, 6 * products)
        search = 6 * self.row_length if self.bytes < self.backend.budget / 8 else math.inf
        return Cost(products + search, 6 * products + 25 * search)

    def survey(self, prober: Prober) -> bool:
        """Look at a few rows, which is enough to price the candidates. True if B is sparse."""
        stencil = self.state.stencil
        try:
            stencil.survey(prober)
        finally:
            stencil.row_length = stencil.row_length or self.backend.size
            if not stencil.is_usable():
                stencil.is_regular, self.state.is_dense = False, not self._may_be_scattered
            if self.state.is_dense:
                stencil.dense_rows = None
        return not self.state.is_dense

    def read(self, prober: Prober) -> bool:
        """Bring the entries up to date. False if they cannot be had."""
        state, check = self.state, self._check(prober)
        if state.products is not None:
            errors = self._errors(*check)
            if errors.mean() < _CURRENT and errors.max() < _WORST:
                return True
        while state.pattern is not None or self._find_pattern(prober):
            self._take_products(prober)
            if not prober.curvature.is_symmetric:
                state.factor = math.copysign(state.factor, self.backend.dot(*check))
            errors, border = self._errors(*check), state.stencil.border
            wrong = int((errors > math.sqrt(prober.resolution)).sum())
            if not (wrong and prober.left > self.slots and self._look_again(prober, errors)):
                if wrong <= _MOST_WRONG * self.backend.size or errors.mean() < _CURRENT:
                    return True
                break
            is_usable = state.stencil.is_usable() and self.bytes < self.backend.budget / 2
            if not (is_usable and self.slots <= prober.left):
                break
            if state.stencil.border != border:
                check = self._check(prober)
        self._give_up_pattern()
        return False

    def confirms_pattern(self, prober: Prober, exactly: bool) -> bool | None:
        """Whether one column of B has the known pattern. None if there is none."""
        state, row = self.state, int(0.6180 * self.backend.size)
        if state.products is None or state.pattern is None or state.is_dense:
            return None
        columns, sizes = state.pattern[:, row].tolist(), abs(state.products[:, row]).tolist()
        least, border = prober.resolution * max(sizes), {*state.stencil.border}
        known = {j for j, size in zip(columns, sizes, strict=True) if size > least}
        if (support := prober.support(row, len(columns) + len(border))) is None:
            return False
        found = set(support) - border
        return found == known or (not exactly and found <= set(columns))

    def release(self) -> None:
        self.state.products, self.state.border = None, ()

    def band(self, free: Vector | None) -> Table:
        backend = self.backend
        band = backend.xp.empty((backend.size, self.width + 1))
        scalars = (self.slots, self.width + 1, self.unit)
        backend.run_rows("pack_band", backend.size, (band, *self._arrays(free)), scalars)
        return band

    def packed(self, free: Vector | None, out: Matrix | None) -> Matrix:
        backend, arrays = self.backend, self._arrays(free)
        if out is None:
            lengths = backend.xp.empty(backend.size, "int32")
            backend.run_rows("count_entries", backend.size, (lengths, arrays[1]), (self.slots,))
            out = Matrix.empty(backend, lengths)
        backend.run_rows(
            "pack_matrix", backend.size, (*out.arrays, *arrays), (self.slots, self.unit)
        )
        return out

    def completed(self, inverse: Inverse, free: Vector | None) -> Inverse:
        """``inverse`` with the dense rows, which `band` and `packed` leave out."""
        dense = zip(self.state.stencil.border, self.state.border, strict=True)
        if not (border := [pair for pair in dense if free is None or free[pair[0]] > 0]):
            return inverse
        rows, columns = zip(*border, strict=True)
        if free is not None:
            columns = tuple(column * free for column in columns)
        return Bordered(self.backend, inverse, rows, columns, self.unit)

    def _arrays(self, free: Vector | None) -> tuple[Table, ...]:
        """The kernels' arguments, which leave out the dense rows and the variables held fixed."""
        backend, state = self.backend, self.state
        mask = backend.xp.ones(backend.size, backend.dtype) if free is None else free.copy()
        return state.products, state.pattern, state.colours, self._without_border(mask)

    def _find_pattern(self, prober: Prober) -> bool:
        backend, xp, state = self.backend, self.backend.xp, self.state
        own = xp.arange(backend.size, dtype="int32")
        found: tuple[Table, Table] | None
        if state.is_dense:
            found = xp.tile(own[:, None], backend.size), own
        elif state.stencil.is_usable():
            found = state.stencil.pattern(backend)
        else:
            is_kept = self._without_border(xp.ones(backend.size, bool))
            found = scattered.find_pattern(prober, self.row_length, is_kept)
        if found is None:
            return False
        state.pattern, state.colours = found
        state.width = int((state.pattern.max(axis=0) - own).max())
        state.first_reading = state.readings + 1
        return True

    def _take_products(self, prober: Prober) -> None:
        backend, state = self.backend, self.state
        self.release()
        products = backend.xp.empty((self.slots, backend.size), backend.dtype)
        for colour, slot in enumerate(products):
            seed = backend.empty()
            backend.run_rows("seed_vector", backend.size, (seed, state.colours), (colour,))
            slot[:] = prober.times(self._without_border(seed))
        for row in state.stencil.border:
            products[:, row] = 0
        border = tuple(prober.column(row).copy() for row in state.stencil.border)
        size = backend.norm(prober.finite(products.reshape(-1))) / math.sqrt(backend.size)
        state.products, state.border, state.factor = products, border, 1 / power_of_two(size)
        state.readings += 1

    def _errors(self, v: Vector, product: Vector) -> Table:
        backend, state = self.backend, self.state
        errors = backend.xp.empty(backend.size, "float32")
        arrays = (errors, state.products, state.pattern, v, product)
        backend.run_rows("check_compressed", backend.size, arrays, (self.slots,))
        return errors

    def _look_again(self, prober: Prober, errors: Table) -> bool:
        """Add the worst rows' entries to a stencil. Some vanish at one x and not at another."""
        state, stencil = self.state, self.state.stencil
        if not stencil.is_regular:
            return False
        sizes = errors * self.backend.xp.abs(state.products).sum(axis=0)
        for looks in range(_MOST_LOOKS + 1):
            row = int(sizes.argmax())
            if looks == _MOST_LOOKS or not sizes[row] > 0 or not stencil.look(prober, row):
                break
            sizes[row] = 0
        if looks:
            self.release()
            state.pattern = None
        return looks > 0

    def _give_up_pattern(self) -> None:
        """What is no stencil may be scattered, and what is neither is dense."""
        state, stencil = self.state, self.state.stencil
        self.release()
        state.is_dense = not stencil.is_regular or not self._may_be_scattered
        state.pattern, stencil.is_regular = None, False
        if state.is_dense:
            stencil.dense_rows = None

    @property
    def _may_be_scattered(self) -> bool:
        stencil = self.state.stencil
        is_short = 2 * stencil.row_length <= scattered.MOST_COLOURS
        return is_short and len(stencil.border) <= MOST_DENSE_ROWS

    def _check(self, prober: Prober) -> tuple[Vector, Vector]:
        """A random vector and its product, by which to check a reading."""
        v = self._without_border(self.backend.noise(self.backend.empty(), _SEED))
        return v, self._without_border(prober.times(v).copy())

    def _without_border(self, vector: Table) -> Table:
        if (rows := self.state.stencil.dense_rows) is not None:
            for row in rows.tolist():
                vector[row] = 0
        return vector
