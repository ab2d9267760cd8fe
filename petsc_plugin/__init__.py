"""cholsolve for PETSc, through either of two doors.

After `register()`: `-pc_type cholesky -pc_factor_mat_solver_type cholsolve`.
Without it: `-pc_type python -pc_python_type petsc_plugin.CholeskyPC`.
"""

from petsc_plugin.cache import clear_cache
from petsc_plugin.doors.ksp import CholeskyKSP
from petsc_plugin.doors.pc import CholeskyPC
from petsc_plugin.doors.solver_type import register

__all__ = ["CholeskyKSP", "CholeskyPC", "clear_cache", "register"]
