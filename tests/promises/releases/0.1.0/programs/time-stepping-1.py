import numpy as np
import scipy.sparse as sp

import cholsolve

line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(60, 60))
K = sp.kronsum(line, line, format="csr")
mass = (K.tocoo().row == K.indices).astype(float)  # a lumped mass, on K's pattern

analysis = cholsolve.analyze(K)
factor, u = analysis.factor(K.data + mass), np.ones(3600)
for dt in np.geomspace(0.1, 10, 20):
    factor.refactor(mass + dt * K.data)
    factor.solve(u, out=u)

dt = 1.0
while True:
    try:
        factor.refactor(mass + dt * (K.data - 3 * mass))
        break
    except cholsolve.NotPositiveDefiniteError:
        dt /= 2
assert dt == 0.25

patch = np.arange(1000, 1010)
factor = cholsolve.analyze(K, last=patch).factor(K)
factor.refactor(K.data + 5 * mass * np.isin(K.indices, patch), incremental=True)
assert factor.schur().shape == (10, 10)

b = np.ones(3600)
x = cholsolve.cholesky(K, dtype=np.float32).solve(b, refine=10)
assert abs(K @ x - b).max() < 1e-11
