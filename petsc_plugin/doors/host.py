"""What the loader runs in a compiled program: once after each PetscInitialize, at the first use of the solver type."""

from petsc4py import PETSc

from petsc_plugin import stats
from petsc_plugin.bindings import attachments
from petsc_plugin.doors.solver_type import register

_has_joined = False


def join() -> None:
    global _has_joined
    if _has_joined:  # Python has outlived a PetscFinalize
        PETSc._initialize()  # noqa: SLF001  (only this makes petsc4py look up PETSC_COMM_WORLD again)
        stats.forget_events()
        attachments.forget_all()
    _has_joined = True
    register()
