/* Gives an unmodified C or Fortran program the solver type, through -dll_append. `python -m petsc_plugin` builds it.

   entry.c loads this while PETSc initializes, which is too early to start Python. So the solver type is first registered
   with a stand-in. At first use that starts Python, has it register the real one, and asks PETSc again.

   With -cholsolve_replace it also answers to the names of other packages. */
#define _GNU_SOURCE /* for RTLD_DEFAULT */
#include <dlfcn.h>
#include <fenv.h>
#include <locale.h>
#include <petscksp.h>
#include <stdlib.h>
#include <strings.h>

#include "settings.h" /* PYTHON_LIBRARY, PYTHON_PATH, REGISTRATION, and lists of types and packages */

#define CHECK(call) do { PetscErrorCode code = (call); CHKERRQ(code); } while (0)
#define COUNT(array) (sizeof(array) / sizeof(*(array)))

PETSC_EXTERN PetscErrorCode PCCreate_Cholesky(PC);
PETSC_EXTERN PetscErrorCode PCCreate_LU(PC);

/* The KSPs that were made before Python started: see bindings/ksps.py. Each shares its token with us,
   so a token with one reference has lost its KSP. */
typedef struct Note {
  KSP            ksp;
  PetscContainer token;
  struct Note   *next;
} Note;

static Note     *notes;
static PetscBool has_joined;

static PetscErrorCode DropNotes(PetscBool all)
{
  PetscFunctionBeginUser;
  for (Note **link = &notes, *note; (note = *link);) {
    PetscInt references;

    CHECK(PetscObjectGetReference((PetscObject)note->token, &references));
    if (all || references == 1) {
      *link = note->next;
      CHECK(PetscContainerDestroy(&note->token));
      CHECK(PetscFree(note));
    } else link = &note->next;
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode DropAllNotes(void)
{
  return DropNotes(PETSC_TRUE);
}

static PetscErrorCode TakeNote(KSP ksp)
{
  Note *note;

  PetscFunctionBeginUser;
  if (has_joined) PetscFunctionReturn(0);
  CHECK(DropNotes(PETSC_FALSE));
  CHECK(PetscNew(&note));
  CHECK(PetscContainerCreate(PETSC_COMM_SELF, &note->token));
  CHECK(PetscObjectCompose((PetscObject)ksp, "cholsolve_token", (PetscObject)note->token));
  note->ksp  = ksp;
  note->next = notes;
  notes      = note;
  PetscFunctionReturn(0);
}

/* A creator is not told which type it is to make, so each type needs its own. */
#define DEFINE_CREATOR(k, name) \
  static PetscErrorCode (*create##k)(KSP); \
  static PetscErrorCode Create##k(KSP ksp) { CHECK(create##k(ksp)); return TakeNote(ksp); }
#define REGISTER_CREATOR(k, name) \
  CHECK(PetscFunctionListFind(KSPList, name, &found)); \
  if (found && found != Create##k) { create##k = found; CHECK(KSPRegister(name, Create##k)); }

KSP_TYPES(DEFINE_CREATOR)

/* Python is never shut down, which is why PETSc must not be the one to start it. NumPy cannot be loaded twice, and
   petsc4py's exit would wait for ranks that have never come here. */
static PetscErrorCode StartPython(void)
{
  int (*is_initialized)(void) = (int (*)(void))dlsym(RTLD_DEFAULT, "Py_IsInitialized");
  void *python;
  char *own_path, *own_locale;
  int  *uses_utf8;

  PetscFunctionBeginUser;
  if (is_initialized && is_initialized()) PetscFunctionReturn(0);
  if (!(python = dlopen(PYTHON_LIBRARY, RTLD_NOW | RTLD_GLOBAL))) SETERRQ(PETSC_COMM_SELF, PETSC_ERR_LIB, "cholsolve cannot load Python: %s", dlerror());
  CHECK(PetscStrallocpy(getenv("PYTHONPATH"), &own_path));
  setenv("PYTHONPATH", PYTHON_PATH, 1); /* an embedded Python takes no notice of a virtual environment */
  CHECK(PetscStrallocpy(setlocale(LC_CTYPE, NULL), &own_locale));
  if ((uses_utf8 = (int *)dlsym(python, "Py_UTF8Mode"))) *uses_utf8 = 1; /* so that it needs no locale of its own */
  ((void (*)(int))dlsym(python, "Py_InitializeEx"))(0);
  setlocale(LC_CTYPE, own_locale);
  /* The first import of this module takes SIGINT, unless the host has a handler for it. */
  ((int (*)(const char *))dlsym(python, "PyRun_SimpleString"))(
    "import signal\n"
    "if signal.getsignal(signal.SIGINT) is signal.default_int_handler: signal.signal(signal.SIGINT, signal.SIG_DFL)");
  ((void *(*)(void))dlsym(python, "PyEval_SaveThread"))(); /* any thread may be the next to solve */
  if (own_path) setenv("PYTHONPATH", own_path, 1);
  else unsetenv("PYTHONPATH");
  CHECK(PetscFree(own_path));
  CHECK(PetscFree(own_locale));
  PetscFunctionReturn(0);
}

static PetscErrorCode RunPython(const char *program)
{
  int (*take_lock)(void)    = (int (*)(void))dlsym(RTLD_DEFAULT, "PyGILState_Ensure");
  void (*release_lock)(int) = (void (*)(int))dlsym(RTLD_DEFAULT, "PyGILState_Release");
  int (*run)(const char *)  = (int (*)(const char *))dlsym(RTLD_DEFAULT, "PyRun_SimpleString");
  int state, status;

  PetscFunctionBeginUser;
  if (!take_lock || !release_lock || !run) SETERRQ(PETSC_COMM_SELF, PETSC_ERR_LIB, "cholsolve cannot reach Python");
  state  = take_lock();
  status = run(program);
  release_lock(state);
  if (status) SETERRQ(PETSC_COMM_SELF, PETSC_ERR_LIB, "cholsolve could not be loaded: see Python's message above");
  PetscFunctionReturn(0);
}

static PetscErrorCode Join(void)
{
  PetscFunctionBeginUser;
  CHECK(StartPython());
  CHECK(RunPython(REGISTRATION));
  CHECK(DropNotes(PETSC_FALSE));
  for (Note *note = notes; note; note = note->next) {
    char program[128];

    snprintf(program, sizeof(program), "__import__('petsc_plugin').bindings.ksps.watch(%p)", (void *)note->ksp);
    CHECK(RunPython(program));
  }
  CHECK(DropAllNotes());
  has_joined = PETSC_TRUE;
  PetscFunctionReturn(0);
}

static PetscErrorCode GetFactorAtFirstUse(Mat mat, MatFactorType type, Mat *factor)
{
  PetscErrorCode status;
  fenv_t         traps;

  PetscFunctionBeginUser;
  feholdexcept(&traps); /* NumPy springs them as it loads, and PETSc knows only of those that it has set */
  status = Join();
  fesetenv(&traps);
  CHECK(status);
  CHECK(MatGetFactor(mat, "cholsolve", type, factor));
  PetscFunctionReturn(0);
}

static PetscErrorCode Register(const char *name, PetscErrorCode (*get_factor)(Mat, MatFactorType, Mat *))
{
  const char         *mat_types[]    = {MAT_TYPES};
  const MatFactorType factor_types[] = {FACTOR_TYPES};

  PetscFunctionBeginUser;
  for (size_t k = 0; k < COUNT(mat_types); k++)
    for (size_t j = 0; j < COUNT(factor_types); j++) CHECK(MatSolverTypeRegister(name, mat_types[k], factor_types[j], get_factor));
  PetscFunctionReturn(0);
}

/* A PC is given our name in place of the one that was asked for. It compares that name with its factor's, and shows it. */
static const char *packages[] = {PACKAGES};
static PetscBool   is_replaced[COUNT(packages)];
static PetscErrorCode (*set_solver_type)(PC, MatSolverType);

static PetscBool IsReplaced(const char *name)
{
  for (size_t k = 0; name && k < COUNT(packages); k++)
    if (is_replaced[k] && !strcasecmp(name, packages[k])) return PETSC_TRUE;
  return PETSC_FALSE;
}

static PetscErrorCode SetSolverType(PC pc, MatSolverType name)
{
  return set_solver_type(pc, IsReplaced(name) ? "cholsolve" : name);
}

static PetscErrorCode Intercept(PC pc)
{
  PetscFunctionBeginUser;
  CHECK(PetscObjectQueryFunction((PetscObject)pc, "PCFactorSetMatSolverType_C", &set_solver_type));
  CHECK(PetscObjectComposeFunction((PetscObject)pc, "PCFactorSetMatSolverType_C", SetSolverType));
  if (IsReplaced(MATSOLVERPETSC)) {
    CHECK(set_solver_type(pc, "cholsolve")); /* for a program that names none */
    CHECK(PetscObjectComposeFunction((PetscObject)pc, "PCFactorSetUseInPlace_C", NULL)); /* only PETSc's own can */
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode CreateCholesky(PC pc)
{
  CHECK(PCCreate_Cholesky(pc));
  return Intercept(pc);
}

static PetscErrorCode CreateLU(PC pc)
{
  CHECK(PCCreate_LU(pc));
  return Intercept(pc);
}

static PetscErrorCode GetOurFactor(Mat mat, MatFactorType type, Mat *factor)
{
  return MatGetFactor(mat, "cholsolve", type, factor);
}

static PetscErrorCode ReplaceIfAsked(void)
{
  char     *names[2 * COUNT(packages)];
  PetscInt  count = COUNT(names);
  PetscBool is_asked;

  PetscFunctionBeginUser;
  CHECK(PetscOptionsGetStringArray(NULL, NULL, "-cholsolve_replace", names, &count, &is_asked));
  if (!is_asked) count = 0;
  for (size_t k = 0; k < COUNT(packages); k++) is_replaced[k] = (PetscBool)(is_asked && !count);
  for (PetscInt j = 0; j < count; j++) {
    PetscBool is_known = PETSC_FALSE;

    for (size_t k = 0; k < COUNT(packages); k++)
      if (!strcasecmp(names[j], "all") || !strcasecmp(names[j], packages[k])) is_known = is_replaced[k] = PETSC_TRUE;
    if (!is_known) SETERRQ(PETSC_COMM_SELF, PETSC_ERR_ARG_UNKNOWN_TYPE, "-cholsolve_replace takes all, or some of %s, but not %s", PACKAGE_LIST, names[j]);
    CHECK(PetscFree(names[j]));
  }
  if (!is_asked) PetscFunctionReturn(0);
  CHECK(PCRegister(PCCHOLESKY, CreateCholesky));
  CHECK(PCRegister(PCLU, CreateLU));
  /* For callers of MatGetFactor. PETSc is one, and reaches into the factors that it gets by its own name. */
  for (size_t k = 0; k < COUNT(packages); k++)
    if (is_replaced[k] && strcmp(packages[k], MATSOLVERPETSC)) CHECK(Register(packages[k], GetOurFactor));
  PetscFunctionReturn(0);
}

PETSC_EXTERN PetscErrorCode CholsolveRegister(void)
{
  PetscErrorCode (*found)(KSP);

  PetscFunctionBeginUser;
  CHECK(MatInitializePackage()); /* or else registering would lose PETSc's own solver types */
  CHECK(Register("cholsolve", GetFactorAtFirstUse));
  CHECK(ReplaceIfAsked());
  CHECK(KSPInitializePackage());
  KSP_TYPES(REGISTER_CREATOR)
  has_joined = PETSC_FALSE;
  CHECK(PetscRegisterFinalize(DropAllNotes));
  PetscFunctionReturn(0);
}
