"""The Schur complement of a factored Mat. PETSc lends it to the program, which may factor, invert or change it."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from cholsolve import InputError
from cholsolve.records import Floats
from cholsolve.runtime.traps import without_any_traps
from petsc_plugin.bindings import capi
from petsc_plugin.bindings.capi import ENUM, POINTER
from petsc_plugin.bindings.fields import factor_fields
from petsc_plugin.solver import Solver

UNFACTORED = 0


class Schur:
    def __init__(self, factor: PETSc.Mat, rows: PETSc.IS) -> None:
        if factor.comm.size > 1:
            raise InputError("MatFactorSetSchurIS needs a matrix on one rank: use MatCreateSchurComplement on several")
        indices, n = rows.getIndices(), factor.getSize()[0]
        if len(np.unique(indices)) < len(indices) or ((indices < 0) | (indices >= n)).any():
            raise InputError(f"MatFactorSetSchurIS needs distinct rows from 0 to {n - 1}")
        with capi.unviewed():
            mat = PETSc.Mat().createDense(len(indices), comm=PETSc.COMM_SELF)
            mat.setUp()
            mat.assemble()
        factor_fields().schur.of(factor.handle).value = capi.handed_over(mat)
        self.rows: tuple[int, ...] = tuple(indices.tolist())
        self._values: Floats | None = None
        self._state = -1  # the Mat's, when it was last known to stand for those values

    def __len__(self) -> int:
        return len(self.rows)

    def fill(self, factor: int, solver: Solver) -> None:
        capi.call("MatFactorRestoreSchurComplement", POINTER(factor), None, UNFACTORED)
        with _complement(factor) as mat:
            self._values, mat.getDenseArray()[...] = None, np.inf
            if solver.failure is None:
                self._values, is_hermitian = solver.schur()
                mat.getDenseArray()[...] = self._values
                is_complex = np.dtype(PETSc.ScalarType).kind == "c"
                mat.setOption(
                    PETSc.Mat.Option.SYMMETRIC, is_hermitian is not None and not (is_complex and is_hermitian)
                )
                mat.setOption(PETSc.Mat.Option.HERMITIAN, bool(is_hermitian))
            self._state = mat.stateGet()

    def require_unchanged(self, factor: int) -> None:
        """MUMPS solves with whatever the program has left there."""
        with _complement(factor) as mat:
            if self._values is not None and mat.stateGet() != self._state and _differs(factor, mat, self._values):
                raise InputError(
                    "the Schur complement has been changed, but cholsolve solves with the matrix that it has "
                    "factored: make the change there, and factor again"
                )
            self._state = mat.stateGet()


@contextmanager
def _complement(factor: int) -> Iterator[PETSc.Mat]:
    with capi.wrapped("Mat", factor_fields().schur.of(factor).value) as mat:
        yield mat


@without_any_traps
def _differs(factor: int, mat: PETSc.Mat, values: Floats) -> bool:
    """Once it has been factored or inverted in place, only a solve can tell."""
    capi.call("MatFactorGetSchurComplement", POINTER(factor), None, ctypes.byref(status := ENUM()))
    if status.value == UNFACTORED:
        return not np.array_equal(mat.getDenseArray(readonly=True), values)
    roots = np.sqrt(abs(values).max(axis=1, initial=0))  # so that a penalty in one row does not hide the others
    b, x = (PETSc.Vec().createSeq(len(values), comm=PETSc.COMM_SELF) for _ in range(2))
    b.array[:] = roots * np.random.default_rng(0).uniform(1, 2, len(values))
    capi.call("MatFactorSolveSchurComplement", POINTER(factor), POINTER(b.handle), POINTER(x.handle))
    allowed = np.finfo(values.dtype).eps ** 0.5 * roots * abs(roots * x.array_r).sum()
    return bool((abs(values @ x.array_r - b.array_r) > allowed).any())
