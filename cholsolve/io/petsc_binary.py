"""PETSc's binary files. They do not say how wide their numbers are, so that is told from where an object ends."""

import numpy as np
import scipy.sparse as sp

from cholsolve.errors import InputError
from cholsolve.io.assemble import assemble, check_size
from cholsolve.records import Floats, Ints

MAT, VEC, INDEX_SET = 1211216, 1211214, 1211218
DENSE = -1


def petsc_class(content: bytes) -> int | None:
    return next((kind for kind in (MAT, VEC, INDEX_SET) if _index_width(content, kind)), None)


def parse_petsc(content: bytes) -> sp.csr_array:
    """The file's first object: a matrix, or a vector as one column."""
    if width := _index_width(content, VEC):
        length = int(_integers(content, width, 1, 1)[0])
        return sp.csr_array(_scalars(content, 2 * width, length).reshape(length, 1))
    if not (width := _index_width(content, MAT)):
        raise InputError("the PETSc file starts with an index set, not a matrix")
    height, columns, count = _integers(content, width, 1, 3).tolist()
    if count == DENSE:
        check_size((height, columns), height * columns)
        return sp.csr_array(_scalars(content, 4 * width, height * columns).reshape(height, columns))
    check_size((height, columns), count)
    lengths, indices = _integers(content, width, 4, height), _integers(content, width, 4 + height, count)
    if ((lengths < 0) | (lengths > count)).any() or lengths.sum() != count:
        raise InputError(f"the PETSc file is corrupt: its row lengths do not add up to {count}")
    values = _scalars(content, (4 + height + count) * width, count)
    return assemble((height, columns), np.repeat(np.arange(1, height + 1), lengths), indices + 1, values, "general")


def _index_width(content: bytes, kind: int) -> int:
    return next((width for width in (4, 8) if content.startswith(kind.to_bytes(width, "big"))), 0)


def _integers(content: bytes, width: int, first: int, count: int) -> Ints:
    if (first + count) * width > len(content):
        raise InputError("the PETSc file is truncated, or the size in its header is wrong")
    return np.frombuffer(content, f">i{width}", count, first * width).astype(np.int64)


def _scalars(content: bytes, start: int, count: int) -> Floats:
    for dtype in map(np.dtype, (">f8", ">c16", ">f4")):
        end = start + count * dtype.itemsize
        if count >= 0 and (end == len(content) or petsc_class(content[end : end + 8])):
            values = np.frombuffer(content, dtype, count, start).astype(dtype.newbyteorder("="))
            if dtype.itemsize > 4 or not _are_halves_of_doubles(values):
                return values
    raise InputError(
        f"the PETSc file is truncated or corrupt: its {count} values are not float32, float64 or complex128"
    )


def _are_halves_of_doubles(singles: Floats) -> bool:
    """A double-precision file cut at just that place has every other word zero, or random."""
    tails = abs(singles[1::2])
    return len(tails) > 1 and bool(not tails.any() or not tails.max() < 1e30 or 0 < tails[tails > 0].min() < 1e-30)
