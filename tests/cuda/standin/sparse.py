"""``cupyx.scipy.sparse``: compressed matrices that multiply device arrays, and only those."""

import numpy as np
import scipy.sparse

from .array import elementwise, on_device, require_current, upload
from .machine import machine


class _Compressed:
    __array_priority__ = 101

    def __init__(self, arg1):
        if not scipy.sparse.issparse(arg1):
            raise TypeError(f"The stand-in builds only from SciPy's sparse types, not {type(arg1)}")
        if arg1.dtype.char not in "?fdFD":
            raise ValueError("Only bool, float32, float64, complex64 and complex128 are supported")
        self._host = getattr(scipy.sparse, type(self).__name__)(arg1, copy=True)
        self.data = upload(self._host.data)
        self._host.data = self.data._host  # So that writing to `data` changes the matrix.

    shape = property(lambda self: self._host.shape)
    dtype = property(lambda self: self._host.dtype)
    format = property(lambda self: self._host.format)
    ndim = property(lambda self: self._host.ndim)
    nnz = property(lambda self: self._host.nnz)
    T = property(lambda self: self._derive(self._host.T))

    def __getattr__(self, name):
        # In CuPy, `indptr` belongs to each matrix and not to its class.
        if name != "indptr":
            raise AttributeError(name)
        return on_device(lambda _: self._host.indptr, self.data)

    def _derive(self, host):
        derived = object.__new__(CLASSES[type(host).__name__])
        derived._host = host
        derived.data = on_device(lambda _: host.data, self.data)
        return derived

    def get(self):
        self.data.get()
        return self._host.copy()

    def astype(self, dtype):
        return self._derive(self._host.astype(dtype))

    def copy(self):
        return self._derive(self._host.copy())

    def tocsr(self):
        machine().counters.conversions += self.format != "csr"
        return self._derive(self._host.tocsr())

    def power(self, n):
        return self._derive(self._host.power(n))

    def multiply(self, other):
        require_current(other.data)
        return self._derive(self._host.multiply(other._host).tocsr())

    def toarray(self):
        return on_device(lambda _: self._host.toarray(), self.data)

    def diagonal(self):
        return on_device(lambda _: self._host.diagonal(), self.data)

    def sum(self, axis=None):
        return on_device(lambda _: np.asarray(self._host.sum(axis)), self.data)

    def dot(self, other):
        return self @ other

    def __matmul__(self, other):
        if issparse(other):
            machine().counters.synchronisations += 1
            return self._derive(self._host @ other._host)
        return elementwise(lambda _, dense: self._host @ dense, self.data, other)

    def __rmatmul__(self, other):
        return elementwise(lambda _, dense: dense @ self._host, self.data, other)


class _Diagonals(_Compressed):
    def __matmul__(self, other):
        return self.tocsr() @ other


class sparray:
    pass


class spmatrix:
    pass


CLASSES = {
    f"{layout}_{kind}": type(f"{layout}_{kind}", (form, base), {})
    for layout, form in (("csr", _Compressed), ("csc", _Compressed), ("dia", _Diagonals))
    for kind, base in (("array", sparray), ("matrix", spmatrix))
}


def issparse(x):
    return isinstance(x, _Compressed)
