"""All the operations on rows, by name."""

from typing import Any, NamedTuple

import numpy as np

from .band_operations import BAND_OPERATIONS
from .matrix_operations import MATRIX_OPERATIONS
from .multigrid_operations import MULTIGRID_OPERATIONS

_OPERATIONS = MATRIX_OPERATIONS | MULTIGRID_OPERATIONS | BAND_OPERATIONS
# For each operation, the type codes of its arrays.
ROW_SIGNATURES = {name: letters for name, (letters, _) in _OPERATIONS.items()}
# Those that the levels of a hierarchy repeat, in the order of ``trgpu_in_one_block``.
IN_SEQUENCES = (
    *("residual", "restrict", "correct", "solve_coarsest"),
    *("solve_lower", "solve_upper", "reduce_blocks", "expand_blocks"),
)


class RowPass(NamedTuple):
    """The arguments of `Backend.run_rows`."""

    operation: str
    rows: int
    arrays: tuple[Any, ...]
    scalars: tuple[float, ...] = ()


def run_row_formula(
    xp: Any, operation: str, rows: int, arrays: tuple[Any, ...], scalars: tuple[float, ...]
) -> None:
    with np.errstate(all="ignore"):
        _OPERATIONS[operation][1](xp, rows, *arrays, *scalars)
