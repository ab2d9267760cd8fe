"""Solving exactly with a matrix that is symmetric only up to the errors of finite differences.

One triangle is factored. Each solve is then refined against the whole matrix.
"""

import numpy as np
import scipy.sparse as sp

from cholsolve import Factor, NotSymmetricError
from cholsolve.solves.accuracy import ErrorMeasure
from cholsolve.solves.refinement import refined
from petsc_plugin.records import Array

TOLERANCE = 1e-3  # for the test of symmetry
MOST_STEPS = 50


class NearlySymmetric:
    def __init__(self, matrix: sp.csr_array) -> None:
        self._measures = {False: ErrorMeasure(matrix)}

    def solve(self, factor: Factor, b: Array, adjoint: bool) -> Array:
        if adjoint not in self._measures:
            self._measures[adjoint] = ErrorMeasure(sp.csr_array(self._measures[False].matrix.conj().T))
        eps, columns = float(np.finfo(b.dtype).eps), b[:, None] if b.ndim == 1 else b
        x, error = refined(factor.solve, self._measures[adjoint], columns, MOST_STEPS, eps)
        if not error <= eps**0.5:
            raise NotSymmetricError(
                "the matrix is nearly symmetric, but too ill-conditioned for one triangle to stand for it. To use one "
                "as a preconditioner, as PCCHOLESKY does, give -pc_cholsolve_triangle upper"
            )
        return x.reshape(b.shape)
