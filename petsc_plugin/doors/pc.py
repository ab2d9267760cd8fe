"""The preconditioner that PETSc calls."""

import weakref
from collections.abc import Mapping
from typing import Any, ClassVar

from petsc4py import PETSc

import cholsolve
from cholsolve.records import Floats
from cholsolve.systems.system import Solve
from petsc_plugin.bindings import ksps, recovery, shutdown
from petsc_plugin.bindings.capi import identity, is_available, option_text, set_failed_reason
from petsc_plugin.bindings.fields import wants_errors
from petsc_plugin.bindings.matrices import null_space_of
from petsc_plugin.doors import factor_calls
from petsc_plugin.failures import reason_for
from petsc_plugin.options import print_help_if_asked, read_options, without_withdrawn
from petsc_plugin.solver import Solver
from petsc_plugin.stats import ANALYZE, FACTOR

FAMILY = "pc_cholsolve"


class CholeskyPC:
    """An exact sparse Cholesky solve with Pmat. On several ranks, the first one factors it.

    A matrix that cannot be factored ends the KSP with DIVERGED_PC_FAILED, and `failure` then holds the cause.
    Only misuse raises, because PETSc does not recover from an exception in `setUp`.
    """

    # Each setFromOptions makes a new context, and then destroys the old one, which holds the factor. The old one
    # leaves itself with the newest context, which steps aside for it.
    _newest: ClassVar["weakref.ref[CholeskyPC] | None"] = None

    def __init__(self) -> None:
        self._solver, self._has_options, self._null_space = Solver(FAMILY), False, 0
        self._owner = self._ksp = 0
        self._raises = self._is_within_ksp = False
        self._predecessor: tuple[int, CholeskyPC] | None = None
        CholeskyPC._newest = weakref.ref(self)

    @property
    def failure(self) -> Exception | None:
        return self._solver.failure

    @property
    def factor(self) -> cholsolve.Factor | None:
        """The current factor. None on all ranks but the first, and after a failure."""
        return self._solver.factor

    @property
    def num_analyses(self) -> int:
        """The analyses that this context has computed itself, not those that it found in the cache."""
        return self._solver.stats.counts[ANALYZE]

    @property
    def num_factorizations(self) -> int:
        return self._solver.stats.counts[FACTOR]

    def create(self, pc: PETSc.PC) -> None:
        CholeskyPC._newest = None
        if self._owner != (owner := identity(pc.handle) if is_available() else pc.handle):
            self._owner = owner
            self.reset(pc)  # another PC's communicator may be gone
        shutdown.watch(pc)
        recovery.guard_outer()
        factor_calls.offer(pc, is_live=True)

    def setFromOptions(self, pc: PETSc.PC) -> None:
        prefix, (handle, old), self._predecessor = pc.getOptionsPrefix() or "", self._predecessor or (0, self), None
        if handle == pc.handle and type(old) is type(self) and option_text(pc, f"{prefix}pc_python_type"):
            pc.setPythonContext(old)
            return old.setFromOptions(pc)
        if not self._has_options:
            print_help_if_asked(pc, FAMILY)
        self.change_options(pc, read_options(pc, FAMILY))  # as in PETSc, an option that is gone keeps its value
        self._has_options = True
        return None

    def change_options(self, pc: PETSc.PC, changes: Mapping[str, Any]) -> None:
        if (options := without_withdrawn({**self._solver.options, **changes})) != self._solver.options:
            self.reset(pc)
            self._solver.options = options

    def setUp(self, pc: PETSc.PC) -> None:
        solver, self._predecessor, null_space = self._solver, None, null_space_of(pc)
        if not self._has_options:
            solver.options, self._has_options = read_options(pc, FAMILY) | solver.options, True
        mat = pc.getOperators()[1]
        self._null_space, self._raises = null_space.handle, wants_errors(mat)
        solver.set_up(pc, mat, null_space)
        set_failed_reason(pc, reason_for(self.failure))

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """KSPSolve has just read the last step's failed reason, perhaps without setting us up for the new matrix."""
        self._is_within_ksp = True
        if self._ksp != ksp.handle and is_available():
            self._ksp = ksp.handle
            ksps.watch(ksp.handle)
        if self.failure is not None:
            pc.setUp()
            self._catch_up(pc)
            if self.failure is None:
                ksp.setConvergedReason(PETSc.KSP.ConvergedReason.ITERATING)

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._is_within_ksp = False

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(pc, Solve.WHOLE, b.array_r, x.array_w)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(pc, Solve.TRANSPOSE, b.array_r, x.array_w)

    def applySymmetricLeft(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(pc, Solve.LEFT, b.array_r, x.array_w)

    def applySymmetricRight(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(pc, Solve.RIGHT, b.array_r, x.array_w)

    def matApply(self, pc: PETSc.PC, B: PETSc.Mat, X: PETSc.Mat) -> None:
        self._solve_many(pc, Solve.WHOLE, B, X)

    def matApplyTranspose(self, pc: PETSc.PC, B: PETSc.Mat, X: PETSc.Mat) -> None:
        self._solve_many(pc, Solve.TRANSPOSE, B, X)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            for line in self._solver.description():
                viewer.printfASCII(f"  {line}\n")

    def reset(self, pc: PETSc.PC) -> None:
        self._solver.reset()

    def destroy(self, pc: PETSc.PC) -> None:
        shutdown.forget(pc)
        factor_calls.offer(pc, is_live=False)
        if CholeskyPC._newest is not None and (successor := CholeskyPC._newest()) is not None:
            successor._predecessor = pc.handle, self  # noqa: SLF001  (it is one of this class)
        else:
            self.reset(pc)

    def _catch_up(self, pc: PETSc.PC) -> None:
        """PETSc sets up neither a new context, nor a Mat that has only gained a null space."""
        solver = self._solver
        if not solver.is_set_up or (self.failure is not None and self._null_space != null_space_of(pc).handle):
            self.setUp(pc)
        elif solver.has_failed_solve:
            solver.forget_failed_solve()
            set_failed_reason(pc, reason_for(None))

    def _solve_many(self, pc: PETSc.PC, kind: Solve, B: PETSc.Mat, X: PETSc.Mat) -> None:
        self._solve(pc, kind, B.getDenseArray(readonly=True), X.getDenseArray())
        if self.failure is not None:
            recovery.allow_inf(pc.handle, X)

    def _solve(self, pc: PETSc.PC, kind: Solve, b: Floats, x: Floats) -> None:
        self._catch_up(pc)
        self._solver.solve(pc.handle, kind, b, x)
        if self.failure is not None:
            set_failed_reason(pc, reason_for(self.failure))
            recovery.report(pc.handle, reason_for(self.failure))
            if self._raises and not self._is_within_ksp:  # KSPSolve raises by itself, once it has tidied up
                self._solver.raise_failure()
