"""The few PETSc routines that petsc4py lacks, or wraps only with a copy, called through ctypes."""

import ctypes
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np
from petsc4py import PETSc

from petsc_plugin.records import Array, Pattern

NO_ERROR, NUMERIC_ZERO_PIVOT = 0, 2  # PCFailedReason; ranks combine these by maximum
INITIAL_MATRIX = 0


@cache
def _library() -> ctypes.CDLL:
    return ctypes.CDLL(PETSc.__file__)  # a look-up here also searches the libpetsc that it is linked to


def is_available() -> bool:
    return hasattr(_library(), "MatSeqAIJGetArrayRead")


def _call(name: str, *arguments: Any) -> None:
    if code := getattr(_library(), name)(*arguments):
        raise PETSc.Error(code)


def set_failed(pc: PETSc.PC, has_failed: bool) -> None:
    reason = NUMERIC_ZERO_PIVOT if has_failed else NO_ERROR
    if hasattr(pc, "setFailedReason"):
        pc.setFailedReason(reason)
    else:
        _call("PCSetFailedReason", ctypes.c_void_p(pc.handle), reason)


def set_type(kind: str, handle: int, name: str) -> None:
    _call(f"{kind}SetType", ctypes.c_void_p(handle), name.encode())


@contextmanager
def aij_rows(mat: PETSc.Mat) -> Iterator[tuple[Pattern, Array]]:
    """This rank's rows, as views that die with the context. PETSc casts blindly: the type must be seqaij or mpiaij."""
    handle, size = ctypes.c_void_p(mat.handle), mat.getLocalSize()[0]
    with ExitStack() as stack:
        if mat.getType() == "mpiaij":
            whole, handle = handle, ctypes.c_void_p()
            _call("MatMPIAIJGetLocalMat", whole, INITIAL_MATRIX, ctypes.byref(handle))
            stack.callback(_call, "MatDestroy", ctypes.byref(handle))
        indptr, indices, values = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_void_p()
        count, done = ctypes.c_int64(), ctypes.c_int()
        row_ij = (handle, ctypes.c_int64(0), 0, 0, *map(ctypes.byref, (count, indptr, indices, done)))
        _call("MatGetRowIJ", *row_ij)
        stack.callback(_call, "MatRestoreRowIJ", *row_ij)
        _call("MatSeqAIJGetArrayRead", handle, ctypes.byref(values))
        stack.callback(_call, "MatSeqAIJRestoreArrayRead", handle, ctypes.byref(values))
        starts = _view(indptr, size + 1, PETSc.IntType)
        yield Pattern(starts, _view(indices, starts[-1], PETSc.IntType)), _view(values, starts[-1], PETSc.ScalarType)


def _view(pointer: ctypes.c_void_p, count: int, dtype: Any) -> Array:
    if not pointer.value or not count:
        return np.zeros(count, dtype)
    array = np.frombuffer((ctypes.c_char * (int(count) * np.dtype(dtype).itemsize)).from_address(pointer.value), dtype)
    array.setflags(write=False)
    return array
