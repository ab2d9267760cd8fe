"""The ways in which PETSc reaches us: a Python preconditioner, a Python KSP, a solver type, and its loader for C."""
