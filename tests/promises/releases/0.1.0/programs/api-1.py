import numpy as np

import cholsolve

A = np.array([[4.0, 2.0], [2.0, 3.0]])
factor = cholsolve.cholesky(A)
assert np.allclose(factor.solve([6, 5]), 1)
assert np.isclose(factor.logdet(), np.log(8))
assert np.allclose(factor.inverse_diagonal(), [3 / 8, 4 / 8])
