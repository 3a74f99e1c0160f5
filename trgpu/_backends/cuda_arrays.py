"""Recognises CuPy's arrays and copies data to a GPU."""

import sys
from typing import Any

import numpy as np


def is_device_array(x: Any) -> bool:
    # Nothing can be a CuPy array before CuPy is imported, and importing it takes a second.
    kind = getattr(sys.modules.get("cupy"), "ndarray", None)
    return kind is not None and isinstance(x, kind)


def is_device_sparse(x: Any) -> bool:
    issparse = getattr(sys.modules.get("cupyx.scipy.sparse"), "issparse", None)
    return issparse is not None and bool(issparse(x))


def gpu_index(x: Any) -> int | None:
    """The GPU that holds a CuPy array or sparse matrix, and None for anything else."""
    if is_device_array(x):
        return int(x.device.id)
    return int(x.data.device.id) if is_device_sparse(x) else None


def dense_to_gpu(array: Any, index: int) -> Any:
    import cupy

    if isinstance(array, np.ndarray):
        array = np.asarray(array, dtype=_device_dtype(array.dtype))
    with cupy.cuda.Device(index):
        return cupy.asarray(array)


def sparse_to_gpu(matrix: Any, index: int) -> Any:
    import cupy
    import cupyx.scipy.sparse as device_sparse

    if is_device_sparse(matrix):
        matrix = matrix.get()
    if matrix.dtype.char not in "fdFD":
        # cuSPARSE multiplies nothing else.
        matrix = matrix.astype("complex128" if matrix.dtype.kind == "c" else "float64")
    with cupy.cuda.Device(index):
        if matrix.format == "csc":
            return device_sparse.csc_matrix(matrix)
        return device_sparse.csr_matrix(matrix.tocsr())


def _device_dtype(dtype: np.dtype) -> np.dtype:
    """A GPU has neither long doubles nor a choice of byte order."""
    return np.dtype({"g": "float64", "G": "complex128"}.get(dtype.char, dtype.newbyteorder("=")))
