import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import cholsolve

A, b = sp.diags([-1.0, 3.0, -1.0], [-1, 0, 1], shape=(99, 99), format="csc"), np.ones(99)
assert np.allclose(cholsolve.cholesky(A).solve(b), splu(A).solve(b))
