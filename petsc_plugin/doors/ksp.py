"""The same solver as a KSP: `-ksp_type python -ksp_python_type petsc_plugin.CholeskyKSP`."""

from collections.abc import Callable

from petsc4py import PETSc

from petsc_plugin.bindings import shutdown
from petsc_plugin.doors.pc import CholeskyPC


class CholeskyKSP:
    """Makes the KSP's preconditioner a `CholeskyPC` and applies it once."""

    def create(self, ksp: PETSc.KSP) -> None:
        shutdown.watch(ksp)
        _context(ksp)  # before PETSc sets up its default ILU

    def destroy(self, ksp: PETSc.KSP) -> None:
        shutdown.forget(ksp)

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        _context(ksp).setFromOptions(ksp.getPC())

    def setUp(self, ksp: PETSc.KSP) -> None:
        _context(ksp)

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        _apply_once(ksp, ksp.getPC().apply, b, x)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        _apply_once(ksp, ksp.getPC().applyTranspose, b, x)


def _context(ksp: PETSc.KSP) -> CholeskyPC:
    pc = ksp.getPC()
    if pc.getType() != PETSc.PC.Type.PYTHON or not isinstance(pc.getPythonContext(), CholeskyPC):
        pc.setType(PETSc.PC.Type.PYTHON)
        pc.setPythonContext(CholeskyPC())
    return pc.getPythonContext()


def _apply_once(ksp: PETSc.KSP, apply: Callable[[PETSc.Vec, PETSc.Vec], None], b: PETSc.Vec, x: PETSc.Vec) -> None:
    apply(b, x)
    ksp.setIterationNumber(1)
    if _context(ksp).failure is not None:
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED)
    else:
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ITS)
