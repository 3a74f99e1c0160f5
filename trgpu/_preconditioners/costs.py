"""What things cost, by a model and never by the clock, so that every run decides alike.

The model counts passes over a vector. Prices are given in products, which are what the user pays.
"""

from .._backends.base import Backend

# Bytes in each process: for a sketch and all that is made from it, and for pairs.
MEMORY, _PAIRS_MEMORY = 2**31, 2**30
# Pairs may add this much to the price of an iteration. They are read eight to a pass.
_PAIRS_PRICE = 0.5
_BATCH, _MOST_PAIRS = 8, 128
# A call from Python costs as much as a pass over this many elements.
_CALL = 5000
# Where B is dense, a product is taken to cost at least a pass over this many.
_DENSE_PRODUCT = 1_500_000
# To assemble a sparse matrix is taken to cost at least this many products with it.
_ASSEMBLY = 20
# A GPU is taken to make this many passes while the host makes one.
_GPU_SPEED = 10


class Costs:
    def __init__(self, backend: Backend, row_length: int, matrix_entries: int = 0) -> None:
        """``matrix_entries`` are those that a product reads, if B is a sparse matrix."""
        size, self._ranks = backend.global_size, backend.ranks
        self._size = size
        self._call, self._entries = _CALL / size, row_length
        passes = 40 + min(_DENSE_PRODUCT / size, 2 * size)
        if row_length < size:
            passes = min(10 + 5 * row_length, 2 * passes)
        if matrix_entries:
            passes = 2 + 2 * matrix_entries / size
        self._assembly = _ASSEMBLY if matrix_entries else 0
        self._product = passes + 20 * self._call
        # A GPU speeds up a product's passes and not its calls, so a small problem gains little.
        speed = 1 if backend.device == "cpu" else _GPU_SPEED
        self._host = self._product / (passes / speed + 20 * self._call)

    def _of(self, passes: float, calls: float) -> float:
        return (passes + calls * self._call) / self._product

    @property
    def iteration(self) -> float:
        """Of CG with no preconditioner."""
        return 1 + self._of(5, 8)

    @property
    def point(self) -> float:
        """f, its gradient and the loop's own work."""
        return 1.25 + self._assembly + self._of(25, 60)

    @property
    def probe(self) -> float:
        return 1 + self._of(6, 5)

    @property
    def scattered_pattern(self) -> float:
        return 6 * self._entries + self._of(150 * self._entries, 500)

    @property
    def diagonal(self) -> float:
        return self._of(2, 0)

    def band_factor(self, width: int) -> float:
        return self._of(30 + 15 * width + width * width / 8, 30)

    def band_solve(self, width: int) -> float:
        return self._of(12 + 2 * width, 10)

    @property
    def coarsening(self) -> float:
        return self._of(60 * self._entries, 500)

    @property
    def hierarchy(self) -> float:
        return self._of(7 * self._entries, 100)

    @property
    def cycle(self) -> float:
        return self._of(5 + 2.5 * self._entries, 25)

    @property
    def circulant(self) -> float:
        return self._of(18, 20)

    def forming(self, multiplications: int) -> float:
        return self._on_host(5 * multiplications, 50)

    @property
    def copying(self) -> float:
        return self._on_host(8 * self._entries * self._size, 20)

    @property
    def ordering(self) -> float:
        return self._on_host(200 * self._entries * self._size, 400)

    def factor(self, entries: float, work: float, is_supernodal: bool) -> float:
        return self._on_host((0.4 if is_supernodal else 1) * (90 * entries + 0.3 * work), 50)

    def factor_solve(self, entries: float) -> float:
        return self._on_host(5 * entries + 10 * self._size, 10)

    def _on_host(self, elements: float, calls: float) -> float:
        return self._of(self._host * elements / self._size, calls)

    def pairs(self, count: int) -> float:
        return self._of(8 + 1.2 * count, 15 + count / 2)

    @property
    def most_pairs(self) -> int:
        """As many as add little to a product, and one batch in any case, if memory allows."""
        cheap = (_PAIRS_PRICE - self.pairs(0)) / (self.pairs(_BATCH) - self.pairs(0))
        # Half as many again wait to replace them.
        fitting = _PAIRS_MEMORY * self._ranks // (12 * self._size)
        return min(_BATCH * max(int(cheap), 1), _MOST_PAIRS, fitting)

    @property
    def affords_recycling(self) -> bool:
        """One batch makes quasi-Newton steps, but does too little for CG."""
        return self.most_pairs > _BATCH
