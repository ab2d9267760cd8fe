/* Gives an unmodified C or Fortran program the solver type, through -dll_append. `python -m petsc_plugin` builds it.

   PETSc loads this while it initializes, which is too early to start Python. So the solver type is first registered with
   a stand-in. At first use that starts Python, has it register the real one, and asks PETSc again. */
#include <petscmat.h>
#include <stdlib.h>
#include <string.h>

#include "settings.h" /* PYTHON, PYTHON_PATH, REGISTRATION and MAT_TYPES */

#define CHECK(call) do { PetscErrorCode code = (call); CHKERRQ(code); } while (0)

static PetscErrorCode StartPython(void)
{
  int (*is_initialized)(void) = NULL;
  char *own_path;

  PetscFunctionBeginUser;
  CHECK(PetscDLSym(NULL, "Py_IsInitialized", (void **)&is_initialized));
  if (is_initialized && is_initialized()) PetscFunctionReturn(0);
  /* PETSc imports petsc4py at once, and older versions take no notice of a virtual environment. */
  CHECK(PetscStrallocpy(getenv("PYTHONPATH"), &own_path));
  setenv("PYTHONPATH", PYTHON_PATH, 1);
  CHECK(PetscFPTrapPush(PETSC_FP_TRAP_OFF)); /* NumPy springs them as it loads */
  CHECK(PetscPythonInitialize(PYTHON, NULL));
  CHECK(PetscFPTrapPop());
  if (own_path) setenv("PYTHONPATH", own_path, 1);
  else unsetenv("PYTHONPATH");
  CHECK(PetscFree(own_path));
  PetscFunctionReturn(0);
}

static PetscErrorCode GetFactorAtFirstUse(Mat mat, MatFactorType type, Mat *factor)
{
  int (*take_lock)(void), (*run)(const char *), state, status;
  void (*release_lock)(int);

  PetscFunctionBeginUser;
  CHECK(StartPython());
  CHECK(PetscDLSym(NULL, "PyGILState_Ensure", (void **)&take_lock));
  CHECK(PetscDLSym(NULL, "PyGILState_Release", (void **)&release_lock));
  CHECK(PetscDLSym(NULL, "PyRun_SimpleString", (void **)&run));
  if (!take_lock || !release_lock || !run) SETERRQ(PETSC_COMM_SELF, PETSC_ERR_LIB, "cholsolve cannot reach Python");
  state  = take_lock();
  status = run(REGISTRATION);
  release_lock(state);
  if (status) SETERRQ(PETSC_COMM_SELF, PETSC_ERR_LIB, "cholsolve could not be loaded: see Python's message above");
  CHECK(MatGetFactor(mat, "cholsolve", type, factor));
  PetscFunctionReturn(0);
}

PETSC_EXTERN PetscErrorCode PetscDLLibraryRegister_cholsolve(void)
{
  const char *types[] = {MAT_TYPES};

  PetscFunctionBeginUser;
  CHECK(MatInitializePackage()); /* or else registering would lose PETSc's own solver types */
  for (size_t k = 0; k < sizeof(types) / sizeof(*types); k++)
    CHECK(MatSolverTypeRegister("cholsolve", types[k], MAT_FACTOR_CHOLESKY, GetFactorAtFirstUse));
  PetscFunctionReturn(0);
}
