"""One factorization spread over the ranks of an MPI communicator, which the caller brings.

It may import all that a factor is made of. Nothing imports it but the PETSc plugin.
"""
