"""Validates the sparsity pattern of a Jacobian that is to be differenced."""

from collections.abc import Callable
from functools import partial
from typing import Any

import scipy.sparse

from .._backends.devices import is_sparse, move, to_host
from .._interop.adapter import Adapter
from .._interop.arrays import unwrap
from .._interop.inputs import real_array
from .._interop.matrices import Side, real_pattern


def pattern_from(name: str, given: Any, adapter: Adapter) -> Callable[[int], Any]:
    """A function from the number of rows, once that is known, to the pattern."""
    return partial(_with_rows, name, _canonical(name, given, adapter.columns), adapter)


def _canonical(name: str, given: Any, columns: Side) -> Any:
    """In canonical CSC form. Every stored entry of a sparse matrix counts, even if it is zero."""
    if is_sparse(given):
        pattern = move(given, "cpu")
    else:
        pattern = to_host(real_array(name, unwrap(given)[0])) != 0
    if len(pattern.shape) != 2 or pattern.shape[1] not in (columns.entries, columns.size):
        raise ValueError(
            f"{name} must be a matrix with a column for each of the {columns.entries} "
            f"variables, but has shape {pattern.shape}"
        )
    pattern = scipy.sparse.csc_matrix(pattern, copy=True)
    pattern.sum_duplicates()
    return pattern


def _with_rows(name: str, pattern: Any, adapter: Adapter, count: int) -> Any:
    rows = Side(count, adapter.site.residual is not None and adapter.site.residual.is_complex)
    if pattern.shape[0] not in (rows.entries, rows.size):
        raise ValueError(
            f"{name} must have a row for each of the {rows.entries} residuals, "
            f"but has shape {pattern.shape}"
        )
    return real_pattern(pattern, rows, adapter.columns)
