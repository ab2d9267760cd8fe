"""What we need of PETSc and petsc4py does not offer: C routines, the headers, a Mat's rows, and a clean exit."""
