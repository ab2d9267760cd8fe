"""The fields of a Mat or a KSP that PETSc's own solvers use directly, and for which it lacks a setter or a getter.

Their places change from release to release. So each is found by experiment on a spare object, with the half of its
interface that does exist. A search stops at the field, and so never leaves the object.
"""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

from petsc4py import PETSc

from petsc_plugin.bindings import capi
from petsc_plugin.bindings.capi import ENUM, INTEGER, POINTER, REAL
from petsc_plugin.bindings.headers import UnknownPetscError

LONGEST_SEARCH = 16384  # bytes, far more than a Mat holds
WORD = ctypes.sizeof(POINTER)


class Field(NamedTuple):
    kind: Any
    offset: int

    def of(self, mat: int) -> Any:
        return self.kind.from_address(mat + self.offset)


class FactorFields(NamedTuple):
    error: Field
    zero_pivot_row: Field
    schur: Field
    solver_type: Field


@cache
def factor_fields() -> FactorFields:
    with _failed_factor() as factor:
        error = _read_by("MatFactorGetError", factor, ENUM)
        row = _read_by("MatFactorGetErrorZeroPivot", factor, INTEGER, before=[ctypes.byref(REAL())])
        schur = _read_by("MatFactorGetSchurComplement", factor, POINTER, after=[None])
        return FactorFields(error, row, schur, _solver_type_before(schur, factor))


class KspFields(NamedTuple):
    pc: Field
    presolve: Field


@cache
def ksp_fields() -> KspFields:
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    try:
        capi.call("KSPSetPreSolve", POINTER(ksp.handle), marker := capi.library().KSPSolve, None)
        pc = capi.get("KSPGetPC", ksp.handle, POINTER)
        return KspFields(_holding(pc, ksp.handle), _holding(capi.address_of(marker), ksp.handle))
    finally:
        ksp.destroy()


def _holding(address: int, ksp: int) -> Field:
    for offset in range(0, LONGEST_SEARCH, WORD):
        if Field(POINTER, offset).of(ksp).value == address:
            return Field(POINTER, offset)
    raise UnknownPetscError("it does not keep a KSP's members where we can find them")


def wants_errors(mat: PETSc.Mat) -> bool:
    """What MatSetErrorIfFailure has set. A PC passes its own flag to its matrices as it is set up."""
    return capi.is_available() and bool(_error_flag().of(mat.handle).value)


@cache
def _error_flag() -> Field:
    mat = PETSc.Mat().create(PETSc.COMM_SELF)
    try:
        for offset in range(LONGEST_SEARCH):
            field, seen = Field(ctypes.c_byte, offset), []
            for flag in (0, 1):
                capi.call("MatSetErrorIfFailure", POINTER(mat.handle), flag)
                seen.append(field.of(mat.handle).value)
            if seen == [0, 1]:
                return field
    finally:
        mat.destroy()
    raise UnknownPetscError("it does not keep the flag of MatSetErrorIfFailure where we can find it")


@contextmanager
def _failed_factor() -> Iterator[int]:
    """One of PETSc's own, which has met a zero pivot."""
    with capi.unviewed():
        zero = PETSc.Mat().createAIJ(1, csr=([0, 1], [0], [0]), comm=PETSc.COMM_SELF)
        (pc := PETSc.PC().create(PETSc.COMM_SELF)).setOperators(zero)
        pc.setType("icc")  # which -cholsolve_replace leaves alone
        pc.setFactorShift("none")
        pc.setFactorSolverType("petsc")
        pc.setOptionsPrefix("cholsolve_probe_")  # so that the user's options do not reach it
        pc.setUp()
    factor = pc.getFactorMatrix()
    try:
        yield factor.handle
    finally:
        for each in (factor, pc, zero):
            each.destroy()


def _read_by(getter: str, mat: int, kind: Any, before: Any = (), after: Any = ()) -> Field:
    """Each place that holds what the getter reports is changed in turn, until the getter follows."""

    def reported() -> int:
        capi.call(getter, POINTER(mat), *before, ctypes.byref(result := kind()), *after)
        return result.value or 0

    value = reported()
    for offset in range(0, LONGEST_SEARCH, ctypes.sizeof(kind)):
        if ((place := Field(kind, offset).of(mat)).value or 0) == value:
            place.value = value + 1
            try:
                if reported() == value + 1:
                    return Field(kind, offset)
            finally:
                place.value = value
    raise UnknownPetscError(f"it does not keep what {getter} returns where we can find it")


def _solver_type_before(schur: Field, factor: int) -> Field:
    """It is the nearest pointer to "petsc". Only the system can read from what may be no address at all."""
    for offset in range(schur.offset - WORD, schur.offset - 8 * WORD, -WORD):
        if address := Field(POINTER, offset).of(factor).value:
            source, sink = os.pipe()
            try:
                os.write(sink, (ctypes.c_char * 6).from_address(address))
                if os.read(source, 6) == b"petsc\0":
                    return Field(POINTER, offset)
            except OSError:
                continue
            finally:
                os.close(source)
                os.close(sink)
    raise UnknownPetscError("it does not keep a factor's solver type where we can find it")
