import numpy as np
import scipy.sparse as sp
import cholsolve

line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(100, 100))
A = sp.kronsum(line, line, format="csr")
factor = cholsolve.analyze(A).factor(A)  # the analysis is done once
u = np.ones(A.shape[0])
for dt in (0.1, 0.2, 0.4):
    u = factor.refactor(dt * A.data, shift=1.0).solve(u)  # (I + dt A) u_new = u
