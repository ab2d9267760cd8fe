"""`python -m petsc_plugin` prints the options that give an unmodified C or Fortran program our solver type."""

from petsc_plugin.doors.loader import main

main()
