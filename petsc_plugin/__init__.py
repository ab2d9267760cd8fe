"""cholsolve for PETSc: `-ksp_type preonly -pc_type python -pc_python_type petsc_plugin.CholeskyPC`."""

from petsc_plugin.cache import clear_cache
from petsc_plugin.ksp import CholeskyKSP
from petsc_plugin.pc import CholeskyPC

__all__ = ["CholeskyKSP", "CholeskyPC", "clear_cache"]
