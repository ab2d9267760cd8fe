"""Our factors in CHOLMOD's two forms, L L' and L D L'. All vectors are columns, in the order of elimination."""

from functools import cached_property
from typing import NoReturn

import numpy as np
import scipy.sparse as sp

import cholsolve
from cholsolve.compat.cholmod_errors import CholmodError, CholmodNotPositiveDefiniteError
from cholsolve.forms.cholesky import as_cholesky
from cholsolve.records import Dtype, Floats, Ints, Sparse
from cholsolve.runtime.libraries import prepare_import
from cholsolve.symbolic.indexing import inverse_of


class DefiniteForm:
    def __init__(self, factor: cholsolve.Factor) -> None:
        self.factor, self.perm = factor, factor.perm

    def matrix(self) -> Sparse:
        form = as_cholesky(self.factor._form, "an update")  # noqa: SLF001  (users are not offered the factor's copy of A)
        return form.read(form.matrix)

    def diagonal(self) -> Floats:
        return self.factor.pivots()[self.perm]

    def cholesky_factor(self) -> Sparse:
        return self.factor.L

    def unit_factors(self) -> tuple[Sparse, Sparse]:
        L = self.factor.L
        L.data /= np.repeat(L.data[L.indptr[:-1]].real, np.diff(L.indptr))
        return L, sp.diags(self.diagonal())

    def solve_lower(self, b: Floats, is_unit: bool) -> Floats:
        x = self.factor.solve_lower(b[inverse_of(self.perm)])
        return x * np.sqrt(self.diagonal())[:, None] if is_unit else x

    def solve_upper(self, b: Floats, is_unit: bool) -> Floats:
        return self.factor.solve_upper(b * np.sqrt(self.diagonal())[:, None] if is_unit else b)[self.perm]

    def solve_diagonal(self, b: Floats) -> Floats:
        return b / self.diagonal()[:, None]


class IndefiniteForm:
    """CHOLMOD never pivots. Where we have had to, the permutation changes and D may have 2x2 blocks."""

    def __init__(self, A: Sparse, shift: float, dtype: Dtype, order: Ints, is_order_fixed: bool) -> None:
        below = sp.tril(A, -1)
        self._matrix = sp.csr_array(below + below.conj().T + sp.diags(A.diagonal().real + shift), dtype=dtype)
        self.factor = cholsolve.ldl(self._matrix, ordering=order, reorder=None)
        self._order, self._is_order_fixed = order, is_order_fixed

    @cached_property
    def _parts(self) -> tuple[Sparse, Sparse, Ints]:
        """In the analysed order, if that gives the same factor."""
        L, D, place = self.factor.L, self.factor.D, inverse_of(self.factor.perm)[self._order]
        kept_L, kept_D = L[place][:, place], D[place][:, place]
        if sp.triu(kept_L, 1).nnz == sp.triu(kept_D, 1).nnz == 0:
            return kept_L, kept_D, self._order
        if self._is_order_fixed:  # of the class that CHOLMOD's pivot of zero gives
            cause = "this matrix needs pivoting, so it has no stable factor in the natural order"
            raise CholmodNotPositiveDefiniteError(cause)
        return L, D, self.factor.perm

    @property
    def perm(self) -> Ints:
        return self._order if self._is_order_fixed else self._parts[2]

    def matrix(self) -> Sparse:
        return self._matrix

    def diagonal(self) -> Floats:
        if sp.triu(D := self._parts[1], 1).nnz:
            raise CholmodError("this matrix needed 2x2 pivots, so its D is not diagonal: use L_D()")
        return D.diagonal()

    def cholesky_factor(self) -> NoReturn:
        raise CholmodNotPositiveDefiniteError("the matrix is not positive definite, so it has no L L': use L_D()")

    def unit_factors(self) -> tuple[Sparse, Sparse]:
        return self._parts[0].copy(), self._parts[1]

    def solve_lower(self, b: Floats, is_unit: bool) -> Floats:
        return _solved(self._parts[0] if is_unit else self.cholesky_factor(), b)

    def solve_upper(self, b: Floats, is_unit: bool) -> Floats:
        return _solved(self._parts[0].conj().T if is_unit else self.cholesky_factor(), b)

    def solve_diagonal(self, b: Floats) -> Floats:
        return _solved(self._parts[1], b)


def _solved(matrix: Sparse, b: Floats) -> Floats:
    prepare_import("scipy.sparse.linalg")
    from scipy.sparse.linalg import splu

    return splu(sp.csc_matrix(matrix), permc_spec="NATURAL").solve(b)
