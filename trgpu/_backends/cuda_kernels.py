"""Compiles ``kernels/cuda_driver.cu`` through CuPy, and launches its kernels."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from .base import Vector
from .operations import SIGNATURES
from .own_type import Pass, Sums
from .row_operations import IN_SEQUENCES, ROW_SIGNATURES, RowPass

# As in cuda_driver.cu.
THREADS = 256
BLOCKS_PER_MULTIPROCESSOR = 4
GROUP = 4
VECTOR_SLOTS, NARROW_SLOTS, SCALAR_SLOTS = 8, 8, 9
ARRAY_SLOTS, ROW_SCALAR_SLOTS = 10, 3
ONE_BLOCK_THREADS = 1024
ROW_PASS = np.dtype(
    [
        ("operation", "int64"),
        ("rows", "int64"),
        ("arrays", "uint64", ARRAY_SLOTS),
        ("scalars", "float64", ROW_SCALAR_SLOTS),
    ]
)
KERNELS = (*SIGNATURES, *ROW_SIGNATURES, "in_one_block")
_SOURCES = ("operations.h", "rows.h", "multigrid.h", "bands.h", "cuda_driver.cu")

# One block should make a pass over so few rows in about the time that a launch takes.
_FEW_ROWS = 8 * ONE_BLOCK_THREADS
# The most sums that one transfer to the host can carry.
_MOST_SUMS = 64


def kernel_source() -> str:
    """The driver as one text, since CuPy's disk cache does not notice a change in a header."""
    package = Path(__file__).parents[1]
    installed = package / "_kernels"
    directory = installed if installed.is_dir() else package.parent / "kernels"
    parts = (directory / name for name in _SOURCES)
    source = re.sub(r'#include ".*"', "", "".join(p.read_text(encoding="utf-8") for p in parts))
    # CuPy writes the source to a file in the locale's encoding, which may lack a comment's symbols.
    return source.encode("ascii", "replace").decode()


def compiler_options(dtype: np.dtype) -> tuple[str, ...]:
    real = {"float32": "float", "float64": "double"}[dtype.name]
    # With no fused multiply-add, a GPU rounds each element just as the CPU does.
    return "--std=c++17", "--fmad=false", f"-DTRGPU_REAL={real}"


def compile_kernels(dtype: np.dtype) -> dict[str, Any]:
    """Every operation's kernel in one dtype, loaded on the current device."""
    import cupy

    module = cupy.RawModule(code=kernel_source(), options=compiler_options(dtype))
    return {name: module.get_function(f"trgpu_{name}") for name in KERNELS}


def resident_blocks(index: int) -> int:
    """The number of blocks that fills a GPU. All operations use it, so that sums round alike."""
    import cupy

    return BLOCKS_PER_MULTIPROCESSOR * cupy.cuda.Device(index).attributes["MultiProcessorCount"]


def _padded(values: Iterable[Any], slots: int, filler: Any) -> tuple[Any, ...]:
    return (*values, *(filler,) * slots)[:slots]


class Launcher:
    """Launches kernels on the current device and stream. Its buffers belong to one solve."""

    def __init__(self, kernels: dict[str, Any], dtype: np.dtype, most_blocks: int) -> None:
        import cupy
        import cupyx

        self._kernels = kernels
        self._dtype = dtype
        self._most_blocks = most_blocks
        self._block_sums = cupy.empty(_MOST_SUMS * most_blocks, dtype=np.float64)
        self._host_sums = cupyx.empty_pinned(_MOST_SUMS * most_blocks, dtype=np.float64)

    def run_all(self, passes: Sequence[Pass]) -> list[Sums]:
        """Launch each pass, then fetch all their sums together, if there are any."""
        totals: list[Sums] = []
        # The sums and blocks of each launch that is yet to be read.
        shapes: list[tuple[int, int]] = []
        used = 0
        for operation, vectors, scalars in passes:
            self._check(operation, vectors, scalars)
            signature, size = SIGNATURES[operation], vectors[0].size
            blocks = max(1, min(-(-size // (THREADS * GROUP)), self._most_blocks))
            if used + signature.sums * blocks > self._block_sums.size:
                totals += self._add_blocks(shapes, used)
                shapes, used = [], 0
            wide = len(vectors) - signature.narrow
            # CuPy packs each argument by its own type, whatever the kernel expects.
            arguments = (
                np.int64(size),
                self._block_sums[used:] if used else self._block_sums,
                *_padded(vectors[:wide], VECTOR_SLOTS, None),
                *_padded(vectors[wide:], NARROW_SLOTS, None),
                *_padded(map(float, scalars), SCALAR_SLOTS, 0.0),
            )
            self._kernels[operation]((blocks,), (THREADS,), arguments)
            shapes.append((signature.sums, blocks))
            used += signature.sums * blocks
        return totals + self._add_blocks(shapes, used)

    def run_rows(
        self, operation: str, rows: int, arrays: tuple[Any, ...], scalars: tuple[float, ...]
    ) -> None:
        self._check_rows(operation, arrays)
        arguments = (
            np.int64(rows),
            *_padded(arrays, ARRAY_SLOTS, None),
            *_padded(map(float, scalars), ROW_SCALAR_SLOTS, 0.0),
        )
        self._kernels[operation]((max(1, -(-rows // THREADS)),), (THREADS,), arguments)

    def merged(self, passes: Sequence[RowPass]) -> list[Callable[[], None]]:
        """The launches that make ``passes``: one for each run of small ones."""
        launches: list[Callable[[], None]] = []
        for is_small, run in groupby(passes, lambda each: each.rows <= _FEW_ROWS):
            if is_small:
                launches.append(self._in_one_block(list(run)))
            else:
                launches += [partial(self.run_rows, *each) for each in run]
        return launches

    def _in_one_block(self, passes: list[RowPass]) -> Callable[[], None]:
        import cupy

        table = np.zeros(len(passes), ROW_PASS)
        for k, (operation, rows, arrays, scalars) in enumerate(passes):
            self._check_rows(operation, arrays)
            addresses = _padded((array.data.ptr for array in arrays), ARRAY_SLOTS, 0)
            scalars = _padded(scalars, ROW_SCALAR_SLOTS, 0.0)
            table[k] = IN_SEQUENCES.index(operation), rows, addresses, scalars
        on_device = cupy.asarray(table.view("int32"))

        def launch() -> None:
            # It refers to the passes, so their arrays live as long as the table of addresses.
            arguments = np.int64(len(passes)), on_device
            self._kernels["in_one_block"]((1,), (ONE_BLOCK_THREADS,), arguments)

        return launch

    def _check_rows(self, operation: str, arrays: tuple[Any, ...]) -> None:
        letters = ROW_SIGNATURES[operation].lower().replace("t", self._dtype.char)
        wanted = [np.dtype(letter) for letter in letters]
        if [a.dtype for a in arrays] != wanted or not all(a.flags.c_contiguous for a in arrays):
            raise ValueError(f"{operation} takes contiguous arrays of types {letters}")

    def _add_blocks(self, shapes: list[tuple[int, int]], used: int) -> list[Sums]:
        if not used:
            return [()] * len(shapes)
        self._block_sums[:used].get(out=self._host_sums[:used])
        totals, left = [], self._host_sums
        with np.errstate(all="ignore"):
            for count, blocks in shapes:
                shares, left = left[: count * blocks], left[count * blocks :]
                # A running sum has a defined order, which np.sum has not.
                totals.append(tuple(shares.reshape(count, blocks).cumsum(axis=1)[:, -1].tolist()))
        return totals

    def _check(
        self, operation: str, vectors: tuple[Vector, ...], scalars: tuple[float, ...]
    ) -> None:
        """Validate the arguments: a raw kernel given a wrong vector would corrupt memory."""
        signature = SIGNATURES[operation]
        if (len(vectors), len(scalars)) != (signature.vectors, signature.scalars):
            raise TypeError(
                f"{operation} takes {signature.vectors} vectors and {signature.scalars} scalars, "
                f"not {len(vectors)} and {len(scalars)}"
            )
        size = vectors[0].size
        for k, vector in enumerate(vectors):
            dtype = self._dtype if k < signature.vectors - signature.narrow else np.float32
            if vector.size != size or vector.dtype != dtype or not vector.flags.c_contiguous:
                raise ValueError(
                    f"{operation} takes contiguous {self._dtype} vectors of one length, {size}, "
                    f"with any narrow ones in float32, "
                    f"not {vector.dtype} of shape {vector.shape} and strides {vector.strides}"
                )
