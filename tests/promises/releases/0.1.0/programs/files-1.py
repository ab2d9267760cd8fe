import numpy as np
import scipy.io
import scipy.sparse as sp

import cholsolve

line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(30, 30))
scipy.io.mmwrite("grid.mtx", sp.kronsum(line, line))
np.savetxt("b.txt", np.ones(900))

A = cholsolve.read_matrix("grid.mtx")
cholsolve.save("grid.factor", cholsolve.cholesky(A))
assert np.allclose(cholsolve.load("grid.factor").solve(A @ np.ones(900)), 1)
