"""Serves a launch with the CPU's kernel of the same name, after checking all its arguments."""

import numpy as np

from trgpu._backends.cpu import extension
from trgpu._backends.cuda_kernels import ARRAY_SLOTS, NARROW_SLOTS, ROW_PASS, VECTOR_SLOTS
from trgpu._backends.operations import SIGNATURES
from trgpu._backends.row_operations import IN_SEQUENCES, ROW_SIGNATURES, RowPass

from .machine import machine

_INDEX = {row[0]: k for k, row in enumerate(extension.signatures())} if extension else {}
_ROW_INDEX = {row[0]: k for k, row in enumerate(extension.row_signatures())} if extension else {}


def listed_passes(count, table):
    """Those of a table of addresses. An address whose array has been freed raises."""
    for index, rows, addresses, scalars in table.view(ROW_PASS)[:count].tolist():
        name = IN_SEQUENCES[index]
        arrays = (machine().pointed_at[int(a)] for a in addresses[: len(ROW_SIGNATURES[name])])
        yield RowPass(name, rows, tuple(arrays), tuple(scalars.tolist()))


def serve(name, options, blocks, threads, arguments):
    dtype = np.dtype("float64" if "-DTRGPU_REAL=double" in options else "float32")
    size, *rest = arguments
    assert type(size) is np.int64 and threads <= 1024
    if name == "in_one_block":
        assert blocks == 1
        for each in listed_passes(*arguments):
            extension.run_rows(_ROW_INDEX[each.operation], *each[1:], dtype == "d", 1)
        return
    if name in ROW_SIGNATURES:
        assert blocks * threads >= size
        arrays, scalars = tuple(rest[: len(ROW_SIGNATURES[name])]), tuple(rest[ARRAY_SLOTS:])
        extension.run_rows(_ROW_INDEX[name], int(size), arrays, scalars, dtype == "d", 1)
        return
    signature, (block_sums, *rest) = SIGNATURES[name], rest
    wide = rest[: signature.vectors - signature.narrow]
    vectors = (*wide, *rest[VECTOR_SLOTS : VECTOR_SLOTS + signature.narrow])
    scalars = rest[VECTOR_SLOTS + NARROW_SLOTS :]
    assert all(v.size == size for v in vectors) and all(v.dtype == dtype for v in wide)
    assert all(type(scalar) is float for scalar in scalars)
    sums = extension.run(_INDEX[name], vectors, tuple(scalars[: signature.scalars]), 1)
    if signature.sums * blocks > block_sums.size:
        raise IndexError(f"{name}: {blocks} blocks store their sums out of bounds")
    # In the last block, so that a host which reads too few of them gets nothing.
    shares = block_sums[: signature.sums * blocks].reshape(signature.sums, blocks)
    shares[:], shares[:, -1] = 0, sums
