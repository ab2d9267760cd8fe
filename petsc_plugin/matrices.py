"""Reading a PETSc Mat, without ever changing it."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from petsc4py import PETSc

from cholsolve import InputError
from petsc_plugin import capi
from petsc_plugin.records import Array, Pattern

# Asking any other type for its entries can crash PETSc.
ASSEMBLED = ("aij", "baij", "sbaij", "dense", "sell", "diagonal", "constantdiagonal")


@contextmanager
def local_rows(mat: PETSc.Mat) -> Iterator[tuple[Pattern, Array]]:
    """This rank's rows, both triangles of them. The arrays may be PETSc's own, valid only within the context."""
    _require_entries(mat)
    if mat.getSize()[0] != mat.getSize()[1]:
        raise InputError(f"the matrix must be square, but its size is {mat.getSize()}")
    with ExitStack() as stack:
        while mat.getType() not in ("seqaij", "mpiaij"):
            converted = PETSc.Mat()
            stack.callback(converted.destroy)
            mat = mat.convert("seqaij" if mat.getType().startswith("seq") else "aij", converted)
        if capi.is_available():
            yield stack.enter_context(capi.aij_rows(mat))
        else:
            indptr, indices, values = mat.getValuesCSR()
            yield Pattern(indptr, indices), values


def null_vectors(pc: PETSc.PC) -> Array:
    """This rank's rows of a basis for the null space attached to either operator. It may have no columns."""
    operator, matrix = pc.getOperators()
    size, columns = matrix.getLocalSize()[0], []
    space = matrix.getNullSpace() or operator.getNullSpace()
    if space:
        columns = [np.ones(size)] * space.hasConstant() + [vector.array_r for vector in space.getVecs()]
    return np.array(columns, PETSc.ScalarType).reshape(len(columns), size).T


def _require_entries(mat: PETSc.Mat) -> None:
    kind = mat.getType()
    if kind == "nest":
        for position in np.ndindex(mat.getNestSize()):
            if block := mat.getNestSubMatrix(*position):
                _require_entries(block)
    elif kind != "is" and not kind.removeprefix("seq").removeprefix("mpi").startswith(ASSEMBLED):
        raise InputError(
            f"cholsolve needs the matrix's entries, but a Mat of type {kind!r} is matrix-free or unsupported: give "
            "KSPSetOperators an assembled Pmat (AIJ, SBAIJ, BAIJ, dense, NEST or IS)"
        )
