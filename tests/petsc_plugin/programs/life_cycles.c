/* A host that solves in the ways that its first argument names. Each solve prints its reason and its error. */
#define _GNU_SOURCE /* for feenableexcept */
#include <fenv.h>
#include <locale.h>
#include <petscksp.h>
#include <pthread.h>
#include <signal.h>
#include <string.h>

/* With free ends the matrix is singular, and the load has no solution. */
static PetscErrorCode Solve(MPI_Comm comm, PetscBool has_free_ends)
{
  const PetscInt     n = 30;
  PetscInt           first, end;
  PetscReal          error;
  KSPConvergedReason reason;
  Mat                A;
  Vec                x, b;
  KSP                ksp, gone;

  PetscFunctionBeginUser;
  PetscCall(MatCreateAIJ(comm, PETSC_DECIDE, PETSC_DECIDE, n, n, 3, NULL, 2, NULL, &A));
  PetscCall(MatGetOwnershipRange(A, &first, &end));
  for (PetscInt i = first; i < end; i++)
    for (PetscInt j = PetscMax(i - 1, 0); j < PetscMin(i + 2, n); j++)
      PetscCall(MatSetValue(A, i, j, i != j ? -1 : has_free_ends && i % (n - 1) == 0 ? 1 : 2, INSERT_VALUES));
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatCreateVecs(A, &x, &b));
  PetscCall(VecSet(x, 1));
  PetscCall(has_free_ends ? VecSet(b, 1) : MatMult(A, x, b));

  PetscCall(KSPCreate(comm, &gone));
  PetscCall(KSPSetType(gone, KSPPREONLY));
  PetscCall(KSPCreate(comm, &ksp));
  PetscCall(KSPSetType(ksp, KSPPREONLY));
  PetscCall(KSPDestroy(&gone));
  PetscCall(KSPSetOperators(ksp, A, A));
  PetscCall(KSPSetFromOptions(ksp));
  PetscCall(KSPSolve(ksp, b, x));
  PetscCall(KSPGetConvergedReason(ksp, &reason));
  PetscCall(VecShift(x, -1));
  PetscCall(VecNorm(x, NORM_INFINITY, &error));
  PetscCall(PetscPrintf(comm, "outcome %s\n", reason < 0 ? "diverged" : error < 1e-12 ? "solved" : "wrong"));

  PetscCall(KSPDestroy(&ksp));
  PetscCall(VecDestroy(&x));
  PetscCall(VecDestroy(&b));
  PetscCall(MatDestroy(&A));
  PetscFunctionReturn(0);
}

static void *SolveInThread(void *unused)
{
  PetscCallAbort(PETSC_COMM_WORLD, Solve(PETSC_COMM_WORLD, PETSC_FALSE));
  return unused;
}

/* What Python might take over. */
static PetscErrorCode PrintState(void)
{
  struct sigaction action;

  PetscFunctionBeginUser;
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "state %s %d", setlocale(LC_ALL, NULL), fegetexcept()));
  for (int number = 1; number < 32; number++) {
    sigaction(number, NULL, &action);
    PetscCall(PetscPrintf(PETSC_COMM_WORLD, " %p", (void *)action.sa_handler));
  }
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "\n"));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  const char *ways = argv[1];
  int         provided, rank, size;
  pthread_t   thread;

  MPI_Init_thread(&argc, &argv, MPI_THREAD_SERIALIZED, &provided);
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  MPI_Comm_size(MPI_COMM_WORLD, &size);
  for (int session = 0; session < (strstr(ways, "again") ? 3 : 1); session++) {
    MPI_Comm_dup(MPI_COMM_WORLD, &PETSC_COMM_WORLD);
    MPI_Comm world = PETSC_COMM_WORLD;

    PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
    if (strstr(ways, "traps")) feenableexcept(FE_INVALID | FE_DIVBYZERO | FE_OVERFLOW);
    if (strstr(ways, "state")) signal(SIGINT, SIG_DFL); /* a shell's background job ignores it */
    if (strstr(ways, "state")) PetscCall(PrintState());
    if (strstr(ways, "singular")) PetscCall(Solve(PETSC_COMM_WORLD, PETSC_TRUE));
    if (strstr(ways, "alone") && rank == size - 1) PetscCall(Solve(PETSC_COMM_SELF, PETSC_FALSE));
    for (int turn = 0; turn < 2 * !!strstr(ways, "threads"); turn++) {
      pthread_create(&thread, NULL, SolveInThread, NULL);
      pthread_join(thread, NULL);
    }
    if (strstr(ways, "plain")) PetscCall(Solve(PETSC_COMM_WORLD, PETSC_FALSE));
    if (strstr(ways, "state")) PetscCall(PrintState());
    PetscCall(PetscFinalize());
    MPI_Comm_free(&world);
  }
  return MPI_Finalize();
}
