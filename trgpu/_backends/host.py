"""Vectors in host memory, recycled so that a long solve pays for its pages once."""

import ctypes
import sys
import weakref
from collections import deque
from functools import cache, partial
from typing import Any

import numpy as np

from .base import Backend, Vector

# Below this the system's allocator already reuses memory.
_POOLED_BYTES = 128 << 10
# Just under the most to which glibc will raise its threshold for mapping a block by itself.
_LARGE_BLOCK = 31 << 20


@cache
def _keep_freed_pages() -> None:
    """Have glibc keep the callables' temporaries, and not return their pages after every call.

    It keeps up to twice the largest block that it has seen freed (mallopt(3), M_MMAP_THRESHOLD), so
    this does only what freeing any such array does. The block is never touched.
    """
    if sys.platform == "linux":
        libc = ctypes.CDLL(None)
        libc.malloc.restype = ctypes.c_void_p
        libc.free(ctypes.c_void_p(libc.malloc(ctypes.c_size_t(_LARGE_BLOCK))))


class _Lease:
    """Owns a buffer for as long as any array views it, and then hands it back.

    So a vector that a user's callable still holds is never reused, and no code releases by hand.
    """

    def __init__(self, buffer: np.ndarray, pool: deque[np.ndarray]) -> None:
        self.__array_interface__ = buffer.__array_interface__
        self._buffer = buffer
        self._pool = weakref.ref(pool)

    def __del__(self) -> None:
        pool = self._pool()
        if pool is not None:
            pool.append(self._buffer)


class HostBackend(Backend):
    """The allocator that the CPU back ends share."""

    def __init__(self, size: int, dtype: Any) -> None:
        super().__init__(size, dtype)
        self._pool: deque[np.ndarray] = deque()
        if size * self.dtype.itemsize < _POOLED_BYTES:
            self.empty = partial(np.empty, size, self.dtype)  # type: ignore[method-assign]
        if size > 1000:
            _keep_freed_pages()

    def empty(self) -> Vector:
        buffer = self._pool.pop() if self._pool else np.empty(self.size, self.dtype)
        return np.asarray(_Lease(buffer, self._pool))

    def release_spare(self) -> None:
        self._pool.clear()
