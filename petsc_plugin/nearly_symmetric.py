"""Solving exactly with a matrix that is symmetric only up to the errors of differencing or of discretization.

Its symmetric part is factored. Each solve is then refined against the whole matrix.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from cholsolve import Factor, NotSymmetricError
from cholsolve.solves.accuracy import ErrorMeasure
from cholsolve.solves.refinement import refined
from petsc_plugin.records import Array

# How much two mirrored entries may differ, as a share of the largest entries in their rows. A user who asks for a
# definite solver relies on its failures, and one who does not wants whatever PCCHOLESKY can precondition.
DEFINITE_TOLERANCE, INDEFINITE_TOLERANCE = 0.05, 0.4
ACCEPTABLE = 200  # backward error, in units of eps
MOST_STEPS = 20


def symmetric_part(matrix: sp.csr_array, is_hermitian: bool, is_definite: bool) -> sp.csr_array:
    mirrored = matrix.conj().T if is_hermitian else matrix.T
    gaps, largest = sp.coo_array(abs(matrix - mirrored)), abs(matrix).max(axis=1).toarray().ravel()
    tolerance = DEFINITE_TOLERANCE if is_definite else INDEFINITE_TOLERANCE
    if not (gaps.data <= tolerance * np.minimum(largest[gaps.row], largest[gaps.col])).all():
        raise NotSymmetricError("the matrix is not even nearly symmetric")
    return sp.csr_array((matrix + mirrored) / 2)


class NearlySymmetric:
    def __init__(self, matrix: sp.csr_array) -> None:
        self._matrix = matrix
        self._measures: dict[bool, ErrorMeasure] = {}

    def solve(self, factor: Factor, b: Array, transposed: bool, conjugated: bool) -> Array:
        if transposed not in self._measures:
            matrix = self._matrix.T if transposed else self._matrix
            self._measures[transposed] = ErrorMeasure(sp.csr_array(matrix.conj() if conjugated else matrix))
        eps, columns = float(np.finfo(b.dtype).eps), b[:, None] if b.ndim == 1 else b
        x, error = refined(factor.solve, self._measures[transposed], columns, MOST_STEPS, eps)
        if not error <= ACCEPTABLE * eps:  # the asymmetry outweighs the lowest modes, which a Krylov method can learn
            by_gmres = partial(_gmres, self._measures[transposed].matrix, factor)
            x, error = refined(by_gmres, self._measures[transposed], columns, 3, eps)
        if not error <= eps**0.5:
            raise NotSymmetricError(
                "the matrix is nearly symmetric, but too ill-conditioned for its symmetric part to stand for it"
            )
        return x.reshape(b.shape)


def _gmres(matrix: sp.csr_array, factor: Factor, b: Array) -> Array:
    from scipy.sparse.linalg import gmres

    options = {"M": factor.as_operator(), "rtol": 1e-10, "restart": 50, "maxiter": 2}
    return np.column_stack([gmres(matrix, column, **options)[0] for column in b.T])
