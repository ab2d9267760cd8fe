/* What -dll_append names. It only opens loader.c's library, and keeps that library's symbols to itself.

   PETSc makes all that an appended library links to visible to the whole process. That would include its own
   dependencies, and a Python program could then get SCOTCH's imitation of ParMETIS, and so another partition. */
#include <dlfcn.h>
#include <stdio.h>

#define PETSC_ERR_LIB 76

int PetscDLLibraryRegister_cholsolve(void)
{
  void *loader = dlopen(LOADER, RTLD_NOW | RTLD_LOCAL);

  if (loader) return ((int (*)(void))dlsym(loader, "CholsolveRegister"))();
  fprintf(stderr, "cholsolve cannot open its loader: %s\n", dlerror());
  return PETSC_ERR_LIB;
}
