"""Two ways in which PETSc matrices fall short of positive definite, and exact repairs for them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from petsc_plugin.records import Array, Pattern

NULL_EXPONENT = 0.625  # a vector that A shrinks to this power of its accuracy counts as null


class DirichletRows(NamedTuple):
    """A = S + N, where N is what remains in the columns of rows that hold only their diagonal D.

    Then A^-1 = S^-1 (I - N D^-1), and S is symmetric.
    """

    coupling: sp.csr_array  # N D^-1

    def lift(self, b: Array) -> Array:
        return b - self.coupling @ b

    def lift_transposed(self, x: Array) -> Array:
        return x - self.coupling.T @ x


class NullSpace(NamedTuple):
    """Stiffening as many unknowns as A has null vectors makes it definite.

    For a right-hand side in A's range those unknowns come out zero, so the solution also solves A.
    """

    basis: Array  # orthonormal

    def project(self, x: Array) -> Array:
        return x - self.basis @ (self.basis.conj().T @ x)


class DirichletSearch:
    """The rows that held only their diagonal in one step. Later steps nearly always have the same."""

    def __init__(self, pattern: Pattern, values: Array, total: Callable[[Array], Array] = np.asarray) -> None:
        """Where ranks hold parts of a row, `total` adds up their counts."""
        n, rows, columns = len(pattern.indptr) - 1, pattern.rows(), pattern.indices
        is_off, diagonal = rows != columns, np.zeros(n, np.int64)
        diagonal[rows[~is_off]] = np.flatnonzero(~is_off)
        is_dirichlet = total(np.bincount(rows[is_off & (values != 0)], minlength=n)) == 0
        is_dirichlet &= np.bincount(rows[~is_off & (values != 0)], minlength=n) > 0
        self._in_rows = np.flatnonzero(is_off & is_dirichlet[rows])
        self._in_columns = moved = np.flatnonzero(is_off & is_dirichlet[columns])
        self._shape, self._positions, self._pivots = (n, n), (rows[moved], columns[moved]), diagonal[columns[moved]]

    def split(self, values: Array) -> tuple[Array, DirichletRows | None]:
        """The values of S, and N. Values that do not fit are left as they are, for the factorization to judge."""
        coupling, pivots = values[self._in_columns], values[self._pivots]
        if values[self._in_rows].any() or not (pivots.all() and np.isfinite(coupling).all()):
            return values, None
        values = values.copy()
        values[self._in_columns] = 0
        return values, DirichletRows(sp.csr_array((coupling / pivots, self._positions), shape=self._shape))


def pin_null_space(
    pattern: Pattern, values: Array, vectors: Array, triangle: str | None, accuracy: float
) -> tuple[Array, NullSpace | None]:
    """The stiffened values. Attached vectors that A does not send to zero, as far as its `accuracy` goes, are ignored.

    All this is judged with A scaled to a unit diagonal, so that a stiff part or a penalty does not set the scale.
    """
    from scipy.linalg import orth, qr

    if not np.isfinite(values).all():
        return values, None
    matrix = as_matrix(pattern, values)
    diagonal = matrix.diagonal().real
    if triangle is not None:
        half = sp.tril(matrix, -1) if triangle == "lower" else sp.triu(matrix, 1)
        matrix = half + half.conj().T + sp.diags(diagonal)
    diagonal = np.where(diagonal != 0, diagonal, 1)
    roots = np.sqrt(abs(diagonal))[:, None]
    scaled = orth(roots * orth(vectors))
    _, strengths, directions = np.linalg.svd(matrix @ (scaled / roots) / roots, full_matrices=False)
    scaled = scaled @ directions[strengths <= accuracy**NULL_EXPONENT].conj().T
    if not scaled.shape[1]:
        return values, None
    values = values.copy()
    for row in qr(scaled.T, mode="r", pivoting=True)[1][: scaled.shape[1]]:  # where the vectors are most independent
        start, end = pattern.indptr[row : row + 2]
        values[start:end][pattern.indices[start:end] == row] += diagonal[row]
    return values, NullSpace(np.linalg.qr(scaled / roots)[0])


def as_matrix(pattern: Pattern, values: Array) -> sp.csr_array:
    n = len(pattern.indptr) - 1
    return sp.csr_array((values, pattern.indices, pattern.indptr), shape=(n, n))
