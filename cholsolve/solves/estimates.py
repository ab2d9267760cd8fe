"""Estimating the norm of the inverse from a few solves."""

import numpy as np

from cholsolve.records import Floats
from cholsolve.solves.conversion import solve_any
from cholsolve.solves.triangular import BOTH, Solver


def inverse_norm(solver: Solver, n: int) -> float:
    """A lower bound for the 1-norm of A^-1, almost always within a factor of 3 (Hager, 1984; Higham, 1988).

    SciPy's estimator would draw from the caller's global random state, so only its single-column form is used.
    """
    from scipy.sparse.linalg import LinearOperator, onenormest

    def apply(b: Floats) -> Floats:
        return solve_any(solver, np.asarray(b, np.result_type(b, solver.dtype, np.float64)), None, BOTH)

    inverse = LinearOperator((n, n), matvec=apply, rmatvec=apply, dtype=np.result_type(solver.dtype, np.float64))
    alternating = np.linspace(1, 2, n) * (-1.0) ** np.arange(n)  # catches what the iteration is blind to
    return float(max(onenormest(inverse, t=1), abs(apply(alternating)).sum() / abs(alternating).sum()))
