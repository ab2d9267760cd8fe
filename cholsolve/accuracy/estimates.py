"""Estimating the norm of the inverse from a few solves."""

import numpy as np

from cholsolve.accuracy.krylov import Operator
from cholsolve.records import Dtype, Floats
from cholsolve.runtime.libraries import prepare_import


def inverse_norm(solve: Operator, solve_adjoint: Operator, n: int, dtype: Dtype) -> float:
    """A lower bound for the 1-norm of A^-1, almost always within a factor of 3 (Hager, 1984; Higham, 1988).

    SciPy's estimator would draw from the caller's global random state, so only its single-column form is used.
    """
    prepare_import("scipy.sparse.linalg")
    from scipy.sparse.linalg import LinearOperator, onenormest

    double = np.result_type(dtype, np.float64)

    def apply(b: Floats) -> Floats:
        return solve(np.asarray(b, double).reshape(n, 1))

    def adjoint(b: Floats) -> Floats:
        return solve_adjoint(np.asarray(b, double).reshape(n, 1))

    inverse = LinearOperator((n, n), matvec=apply, rmatvec=adjoint, matmat=apply, rmatmat=adjoint, dtype=double)
    alternating = np.linspace(1, 2, n) * (-1.0) ** np.arange(n)  # catches what the iteration is blind to
    return float(max(onenormest(inverse, t=1), abs(apply(alternating)).sum() / abs(alternating).sum()))
