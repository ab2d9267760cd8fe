"""PETSc's binary files. They do not say how wide their numbers are, so that is told from where an object ends."""

import numpy as np
import scipy.sparse as sp

from cholsolve.errors import InputError
from cholsolve.io.assemble import assemble, check_size
from cholsolve.io.petsc_scalars import SCALAR_BYTES, decoded, guess_scalar
from cholsolve.records import Floats, Ints

MAT, VEC = 1211216, 1211214
CLASSES = range(1211211, 1211228)  # also index sets, bags, meshes and the state of solvers
DENSE = -1


def is_petsc(content: bytes) -> bool:
    return _class_of(content[:8]) is not None


def parse_petsc(content: bytes, scalar: str | None, wants_vector: bool) -> sp.csr_array:
    """The first object: a matrix, or a vector as one column. `wants_vector` passes over a matrix before a vector."""
    first, end = _first_object(content, scalar)
    if wants_vector and _class_of(content) != _class_of(content[end : end + 8]) == (VEC, _index_width(content)):
        return _first_object(content[end:], scalar)[0]
    return first


def _first_object(content: bytes, scalar: str | None) -> tuple[sp.csr_array, int]:
    """The object, and where it ends."""
    width = _index_width(content)
    if _class_of(content) == (VEC, width):
        length = int(_integers(content, width, 1, 1)[0])
        values, end = _scalars(content, 2 * width, length, scalar)
        return sp.csr_array(values.reshape(length, 1)), end
    if _class_of(content) != (MAT, width):
        raise InputError("the PETSc file starts with an index set, a bag or a mesh, not a matrix")
    height, columns, count = _integers(content, width, 1, 3).tolist()
    if count == DENSE:
        check_size((height, columns), height * columns)
        values, end = _scalars(content, 4 * width, height * columns, scalar)
        return sp.csr_array(values.reshape(height, columns)), end
    check_size((height, columns), count)
    lengths, indices = _integers(content, width, 4, height), _integers(content, width, 4 + height, count)
    if ((lengths < 0) | (lengths > count)).any() or lengths.sum() != count:
        raise InputError(f"the PETSc file is corrupt: its row lengths do not add up to {count}")
    values, end = _scalars(content, (4 + height + count) * width, count, scalar)
    rows = np.repeat(np.arange(1, height + 1), lengths)
    return assemble((height, columns), rows, indices + 1, values, "general"), end


def _index_width(content: bytes) -> int:
    return 8 if content.startswith(bytes(4)) else 4


def _class_of(content: bytes) -> tuple[int, int] | None:
    """The class of the object that starts here, and the width of its indices."""
    width = _index_width(content)
    kind = int.from_bytes(content[:width], "big")
    return (kind, width) if kind in CLASSES and len(content) >= width else None


def _integers(content: bytes, width: int, first: int, count: int) -> Ints:
    if (first + count) * width > len(content):
        raise InputError("the PETSc file is truncated, or the size in its header is wrong")
    return np.frombuffer(content, f">i{width}", count, first * width).astype(np.int64)


def _scalars(content: bytes, start: int, count: int, scalar: str | None) -> tuple[Floats, int]:
    for size in [SCALAR_BYTES[scalar]] if scalar else (4, 8, 16) if count else (8,):
        end = start + count * size
        if count >= 0 and (end == len(content) or is_petsc(content[end : end + 8])):
            data = memoryview(content)[start:end]
            return decoded(data, scalar or guess_scalar(data, size, may_be_cut=end == len(content))), end
    kinds = scalar or "float32, float64, float128 or complex128"
    raise InputError(f"the PETSc file is truncated or corrupt: its {count} values are not {kinds}")
