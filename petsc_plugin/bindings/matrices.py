"""Reading a PETSc Mat, without ever changing it."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext

import numpy as np
from petsc4py import PETSc

from cholsolve import InputError
from cholsolve.inputs.pattern import Pattern
from cholsolve.records import Floats
from petsc_plugin.bindings import capi

# Asking any other type for its entries can crash PETSc.
ASSEMBLED = ("aij", "baij", "sbaij", "dense", "sell", "diagonal", "constantdiagonal", "hypre")
AIJ = ("seqaij", "mpiaij")
MOST_CONVERSIONS = 3


def require_readable(mat: PETSc.Mat) -> None:
    """Raise unless `local_rows` can read this Mat. No other rank takes part, and their verdicts may differ."""
    _require_entries(mat)
    if mat.getSize()[0] != mat.getSize()[1]:
        raise InputError(f"the matrix must be square, but its size is {mat.getSize()}")
    rows, columns = mat.getLocalSize()
    if rows != columns:
        raise InputError(
            f"rank {mat.comm.rank} owns {rows} rows of the matrix but {columns} columns: "
            "give MatSetSizes the same local size for both"
        )
    if not mat.assembled and mat.getType() != "nest":
        raise InputError("the matrix is not assembled: call MatAssemblyBegin and MatAssemblyEnd first")


@contextmanager
def as_aij(mat: PETSc.Mat) -> Iterator[PETSc.Mat]:
    """The Mat itself, or a temporary copy. All ranks must enter together."""
    with ExitStack() as stack:
        for _ in range(MOST_CONVERSIONS):
            if mat.getType() not in AIJ:
                converted = PETSc.Mat()
                stack.callback(converted.destroy)
                with capi.unviewed(), _without_option("matconvert_type"):  # it would override the type that we ask for
                    mat = mat.convert("seqaij" if mat.getType().startswith("seq") else "aij", converted)
        if mat.getType() not in AIJ:
            raise InputError(f"PETSc does not convert a Mat of type {mat.getType()!r} to AIJ: is -matconvert_type set?")
        yield mat


@contextmanager
def local_rows(aij: PETSc.Mat) -> Iterator[tuple[Pattern, Floats]]:
    """This rank's rows, with global columns. The arrays may be PETSc's own, valid only within the context."""
    if capi.is_available():
        with capi.aij_rows(aij) as rows:
            yield rows
    else:
        indptr, indices, values = aij.getValuesCSR()
        yield Pattern("csr", len(indptr) - 1, indptr, indices), values


@contextmanager
def dense_rows(mat: PETSc.Mat, is_transposed: bool = False) -> Iterator[Floats]:
    """This rank's rows of some right-hand sides, which may be sparse. All ranks must enter together."""
    with ExitStack() as stack:
        with capi.unviewed(), _without_option("matconvert_type") if "dense" not in mat.getType() else nullcontext():
            if is_transposed:
                stack.callback((transposed := PETSc.Mat()).destroy)
                mat = mat.transpose(transposed)
            if "dense" not in mat.getType():
                stack.callback((dense := PETSc.Mat()).destroy)
                mat = mat.convert("dense", dense)
        yield mat.getDenseArray(readonly=True)


def null_space_of(pc: PETSc.PC) -> PETSc.NullSpace:
    """The one attached to either operator. It is false if there is none."""
    operator, matrix = pc.getOperators()
    return matrix.getNullSpace() or operator.getNullSpace()


def null_vectors(space: PETSc.NullSpace, mat: PETSc.Mat) -> Floats:
    """This rank's rows of a basis for a null space. It may have no columns."""
    size, columns = mat.getLocalSize()[0], []
    if space:
        columns = [np.ones(size)] * space.hasConstant() + [vector.array_r for vector in space.getVecs()]
    return np.array(columns, PETSc.ScalarType).reshape(len(columns), size).T


@contextmanager
def _without_option(name: str) -> Iterator[None]:
    database = PETSc.Options()
    hidden = {key: value for key, value in database.getAll().items() if key.endswith(name)}
    try:
        for key in hidden:
            del database[key]
        yield
    finally:
        for key, value in hidden.items():
            database[key] = value


def _require_entries(mat: PETSc.Mat) -> None:
    kind = mat.getType() or "no type yet"
    if kind == "nest":
        for position in np.ndindex(mat.getNestSize()):
            if block := mat.getNestSubMatrix(*position):
                _require_entries(block)
                if not block.assembled and block.getType().endswith(ASSEMBLED):
                    raise InputError(f"block {position} of the matrix is not assembled: call MatAssemblyEnd first")
        return
    if kind.endswith("transpose") and capi.is_available():
        kind = capi.transposed_type(mat)
    if kind != "is" and not kind.removeprefix("seq").removeprefix("mpi").startswith(ASSEMBLED):
        raise InputError(
            f"cholsolve needs the matrix's entries, but a Mat of type {kind!r} is matrix-free or unsupported: give "
            "KSPSetOperators an assembled Pmat (AIJ, SBAIJ, BAIJ, dense, HYPRE, NEST or IS)"
        )
