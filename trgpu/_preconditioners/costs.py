"""A rough model of what things cost. It never reads the clock, so that every run decides alike.

Work is counted in passes over a vector, and compared with the passes of one product with B.
"""

from typing import NamedTuple

from .._backends.base import Backend

# L-BFGS pairs may take this share of a preconditioner's budget of memory, besides it.
_PAIRS_SHARE = 0.5
# A call from Python costs as much as a pass over this many elements, and a product makes twenty.
_CALL = 5000
# Pairs are read eight to a pass.
BATCH, _MOST_PAIRS = 8, 128
# A batch of vectors of this length costs little beside a step's other work.
_SHORT = 60_000


class Cost(NamedTuple):
    """Of a preconditioner: the products and passes that make it, and the passes that apply it."""

    products: float = 0.0
    passes: float = 0.0
    applying: float = 0.0


def product_passes(size: int, row_length: int, matrix_entries: int) -> float:
    """For a B with ``row_length`` entries a row. ``matrix_entries`` is 0 unless B is a matrix."""
    # A user's function does far more arithmetic than a matrix with the same entries would.
    dense = 40 + min(1.5e6 / size, 2 * size)
    passes = min(10 + 5 * row_length, 2 * dense) if row_length < size else dense
    return (2 + 2 * matrix_entries / size if matrix_entries else passes) + 20 * _CALL / size


def host_passes(backend: Backend, elements: float) -> float:
    """For work on the host. A GPU is taken to be ten times as fast, once its vectors are long."""
    speed = 1.0 if backend.device == "cpu" else min(1 + backend.size / _CALL, 10.0)
    return speed * elements / backend.size


def affordable_pairs(backend: Backend, product: float, is_gradient_only: bool) -> int:
    """As many as add half of a ``product`` to an iteration, and one batch if memory allows.

    Where they are all that is known of B, short vectors get more, since that saves calls.
    """
    call = _CALL / backend.global_size
    batches = int((product / 2 - 8 - 15 * call) / (9.6 + 4 * call))
    batches = max(batches, is_gradient_only * min(_SHORT // backend.global_size, 4))
    # A pair is two vectors of float32, and half as many again wait to replace them.
    fitting = int(_PAIRS_SHARE * backend.budget) * backend.ranks // (12 * backend.global_size)
    return min(BATCH * max(batches, 1), _MOST_PAIRS, fitting)
