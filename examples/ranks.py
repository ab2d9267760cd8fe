"""What the PETSc examples share: options, and moving scikit-fem's arrays to the ranks and back.

To stay short, every rank assembles everything and keeps its own rows.
"""

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

WORLD = PETSc.COMM_WORLD


def set_options(defaults, arguments):
    """PETSc options on the command line win over the example's own."""
    options = PETSc.Options()
    for text in (defaults, " ".join(arguments)):
        options.insertString(text)


def own_range(n):
    return n * WORLD.rank // WORLD.size, n * (WORLD.rank + 1) // WORLD.size


def own_rows(A):
    mine = sp.csr_array(A)[slice(*own_range(A.shape[0]))].sorted_indices()
    return mine.indptr.astype(PETSc.IntType), mine.indices.astype(PETSc.IntType), mine.data


def to_petsc(A):
    sizes = [(len(range(*own_range(n))), n) for n in A.shape]
    return PETSc.Mat().createAIJ(sizes, csr=own_rows(A))


def everywhere(vec):
    return np.concatenate(WORLD.tompi4py().allgather(vec.array_r.real.copy()))
