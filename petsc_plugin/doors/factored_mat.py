"""What stands behind one factored Mat of the solver type."""

import ctypes
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from petsc4py import PETSc

from cholsolve import InputError
from cholsolve.records import Floats
from cholsolve.systems.system import Solve
from petsc_plugin.bindings import capi, headers, recovery
from petsc_plugin.bindings.capi import POINTER
from petsc_plugin.bindings.fields import factor_fields, wants_errors
from petsc_plugin.doors.schur import Schur
from petsc_plugin.failures import NO_ERROR, NUMERIC_ZERO_PIVOT, reason_for
from petsc_plugin.options import print_help_if_asked, read_options, without_withdrawn
from petsc_plugin.solver import Solver

FAMILY = "mat_cholsolve"
# MUMPS's controls tune it, or ask for what we do anyway. Only these change what a solve returns.
TRANSPOSE_CONTROL, NULL_SPACE_CONTROL, SCHUR_CONTROL = 9, 25, 26


class FactoredMat:
    """It holds no handle, since MatHeaderReplace moves a Mat to another."""

    def __init__(self, defaults: Mapping[str, Any]) -> None:
        self.solver, self.mumps_controls = Solver(FAMILY), dict[int, int]()
        self._options, self._settings = dict(defaults), dict[str, Any]()
        self._schur: Schur | None = None
        self._raises = self._has_told_pc = False

    def symbolic(self, factor: PETSc.Mat, mat: PETSc.Mat, info: int) -> None:
        print_help_if_asked(factor, FAMILY)
        self._options |= read_options(factor, FAMILY)
        for control in (NULL_SPACE_CONTROL, SCHUR_CONTROL):
            text = capi.option_text(factor, f"{factor.getOptionsPrefix() or ''}mat_mumps_icntl_{control}")
            if text and text.removeprefix("-").isdecimal():
                self.mumps_controls[control] = int(text)
        self.solver.reset()
        self._follow(info)
        _set_error(factor, None)
        self.solver.analyze(factor, mat)

    def numeric(self, factor: PETSc.Mat, mat: PETSc.Mat, info: int) -> None:
        self._follow(info)
        self._raises = wants_errors(mat) or wants_errors(factor)
        if not factor.assembled:  # PETSc takes this to mean that there has been a factorization
            _mark_assembled(factor)
        try:
            # Pinning a null space would change the Schur complement.
            self.solver.set_up(factor, mat, PETSc.NullSpace() if self._schur else mat.getNullSpace())
            if self._schur:
                self._schur.fill(factor.handle, self.solver)
            if self._raises:
                self.solver.raise_failure()
        except BaseException as error:  # PETSc will not try this matrix again, nor note that it has failed
            _set_error(factor, error)
            recovery.report(factor.handle, reason_for(error))
            raise
        _set_error(factor, self.solver.failure)
        if self.solver.failure is not None:
            recovery.report(factor.handle, NUMERIC_ZERO_PIVOT)  # the PC goes on to read the factor's own error

    def solve(self, handle: int, kind: Solve, b: Floats, x: Floats) -> None:
        solver = self.solver
        if not solver.is_set_up:
            raise InputError("there is no factor yet: the numeric factorization must come first, and succeed")
        self._refuse_other_solves()
        if self._schur:
            self._schur.require_unchanged(handle)
        if self.mumps_controls.get(TRANSPOSE_CONTROL, 1) != 1 and kind is Solve.WHOLE:
            kind = Solve.TRANSPOSE
        solver.solve(handle, kind, b, x)
        if solver.has_failed_solve or (self._has_told_pc and solver.failure is None):
            self._has_told_pc = solver.has_failed_solve
            recovery.report(handle, reason_for(solver.failure) if solver.has_failed_solve else NO_ERROR)
        if self._raises:
            solver.raise_failure()

    def set_schur_rows(self, factor: PETSc.Mat, rows: PETSc.IS) -> None:
        self._schur = None  # PETSc has destroyed the old complement
        self._schur = Schur(factor, rows)

    def _follow(self, info: int) -> None:
        """The PCFactorSet calls reach us in a MatFactorInfo at every step. One that has changed overrides an option."""
        settings = _settings_in(headers.struct_at("MatFactorInfo", info).tobytes())
        self._options |= {name: value for name, value in settings.items() if value != self._settings.get(name)}
        self._options |= {name: None for name in self._settings if name not in settings}
        self._settings = settings
        options = without_withdrawn(self._options) | ({"last": self._schur.rows} if self._schur else {})
        if options != self.solver.options:
            self.solver.reset()
            self.solver.options = options

    def _refuse_other_solves(self) -> None:
        if self.mumps_controls.get(NULL_SPACE_CONTROL):
            raise InputError("MUMPS's ICNTL(25) asks a solve for null vectors, which cholsolve's solves do not return")
        if self._schur and self.mumps_controls.get(SCHUR_CONTROL) in (0, 1, 2):
            raise InputError("MUMPS's ICNTL(26) asks for part of a solve, but cholsolve solves with the whole matrix")


@lru_cache
def _settings_in(info: bytes) -> dict[str, Any]:
    """Those that differ from PETSc's defaults, which are absolute. Ours do not depend on scaling."""
    fields, settings = np.frombuffer(info, headers.struct_type("MatFactorInfo"))[0], dict[str, Any]()
    for name, number in headers.enum("MatFactorShiftType").items():
        if number and number == fields["shifttype"]:
            settings["shift_type"] = name.removeprefix("MAT_SHIFT_").lower()
    for name, field in (("shift_amount", "shiftamount"), ("zeropivot", "zeropivot")):
        if fields[field] > 0 and fields[field] != 100 * np.finfo(PETSc.RealType).eps:
            settings[name] = float(fields[field])
    return settings


def _mark_assembled(factor: PETSc.Mat) -> None:
    """PETSc assembles only a Mat that is not a factor."""
    handle = POINTER(factor.handle)
    capi.call("MatGetFactorType", handle, ctypes.byref(kind := ctypes.c_int()))
    capi.call("MatSetFactorType", handle, headers.enum("MatFactorType")["MAT_FACTOR_NONE"])
    with capi.unviewed():
        factor.assemble()
    capi.call("MatSetFactorType", handle, kind)


def _set_error(factor: PETSc.Mat, failure: BaseException | None) -> None:
    """PCCHOLESKY tries the next matrix only after a numeric zero pivot, so that stands for all but a lack of memory."""
    name = "NOERROR" if failure is None else "OUTMEMORY" if isinstance(failure, MemoryError) else "NUMERIC_ZEROPIVOT"
    factor_fields().error.of(factor.handle).value = headers.enum("MatFactorError")[f"MAT_FACTOR_{name}"]
    factor_fields().zero_pivot_row.of(factor.handle).value = 0 if failure is None else getattr(failure, "column", -1)
