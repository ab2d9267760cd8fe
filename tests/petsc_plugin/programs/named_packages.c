/* Solves with one unsymmetric matrix, through each package that its first argument lists, as a program does that names
   its solver in its source. "none" names no package, and a leading + calls MatGetFactor and uses no PC. */
#include <petscksp.h>

int main(int argc, char **argv)
{
  const PetscInt n = 60;
  PetscInt       first, end;
  Mat            A;
  Vec            x, b;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, PETSC_DECIDE, PETSC_DECIDE, n, n, 5, NULL, 4, NULL, &A));
  PetscCall(MatGetOwnershipRange(A, &first, &end));
  for (PetscInt i = first; i < end; i++)
    for (PetscInt j = PetscMax(i - 2, 0); j < PetscMin(i + 3, n); j++) PetscCall(MatSetValue(A, i, j, i == j ? 9 : i < j ? -1 : -2, INSERT_VALUES));
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatCreateVecs(A, &x, &b));

  for (char *rest = argv[1], *name; (name = strtok_r(rest, ",", &rest));) {
    KSP           ksp = NULL;
    PC            pc;
    Mat           factor;
    MatFactorInfo info;
    MatSolverType used;
    PetscReal     error;

    PetscCall(VecSet(x, 1));
    PetscCall(MatMult(A, x, b));
    PetscCall(VecSet(x, 0));
    if (name[0] == '+') {
      PetscCall(MatGetFactor(A, name + 1, MAT_FACTOR_LU, &factor));
      PetscCall(MatFactorInfoInitialize(&info));
      PetscCall(MatLUFactorSymbolic(factor, A, NULL, NULL, &info));
      PetscCall(MatLUFactorNumeric(factor, A, &info));
      PetscCall(MatSolve(factor, b, x));
    } else {
      PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
      PetscCall(KSPSetOperators(ksp, A, A));
      PetscCall(KSPSetType(ksp, KSPPREONLY));
      PetscCall(KSPGetPC(ksp, &pc));
      PetscCall(PCSetType(pc, PCLU));
      for (int step = 0; step < 2; step++) { /* PETSc refuses to change the package of a PC that has been used */
        if (strcmp(name, "none")) PetscCall(PCFactorSetMatSolverType(pc, name));
        PetscCall(PCFactorSetUpMatSolverType(pc));
        PetscCall(PCFactorGetMatrix(pc, &factor));
        PetscCall(KSPSetFromOptions(ksp));
        PetscCall(KSPSolve(ksp, b, x));
      }
    }
    PetscCall(MatFactorGetSolverType(factor, &used));
    PetscCall(VecShift(x, -1));
    PetscCall(VecNorm(x, NORM_INFINITY, &error));
    PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%s by %s\n", error < 1e-13 ? "solved" : "wrong", used));
    PetscCall(ksp ? KSPDestroy(&ksp) : MatDestroy(&factor));
  }

  PetscCall(VecDestroy(&x));
  PetscCall(VecDestroy(&b));
  PetscCall(MatDestroy(&A));
  PetscCall(PetscFinalize());
  return 0;
}
