"""The ranks that hold one matrix, each some consecutive rows, and how they share sums, vectors and errors.

It imports `symbolic`. The caller brings the MPI communicator, so one rank needs no mpi4py.
"""
