"""A newcomer's first job: factor and refactor a 3d problem of 10,000 unknowns, and solve for one and five vectors."""

import numpy as np
import scipy.sparse as sp

import cholsolve

lines = [sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(side, side)) for side in (20, 20, 25)]
A = sp.kronsum(sp.kronsum(lines[0], lines[1]), lines[2], format="csr")
factor = cholsolve.analyze(A).factor(A).refactor(2 * A.data)
for x in (np.ones(10_000), np.ones((10_000, 5))):
    assert abs(factor.solve(2 * A @ x) - x).max() < 1e-12
