"""scikit-sparse 0.4's `Factor`, over ours."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from cholsolve.compat.cholmod_base import FactorBase
from cholsolve.compat.cholmod_errors import (
    CholmodError,
    CholmodTypeConversionWarning,
    translated,
    translated_warnings,
)
from cholsolve.errors import warn_caller
from cholsolve.records import Floats, Ints, MatrixLike, Sparse
from cholsolve.solves.sparse import in_stripes


def as_csc(A: Sparse) -> Sparse:
    if not sp.issparse(A):
        raise CholmodError(f"expected a SciPy sparse matrix, but got {type(A).__name__}")
    if A.format != "csc":
        warn_caller(CholmodTypeConversionWarning(f"converting matrix of class {type(A).__name__} to CSC format"))
    return A.tocsc()


class Factor(FactorBase):
    """A factorization with one fixed permutation, made by `analyze`, `cholesky` or their `_AAt` forms.

    The solves take a vector, a dense matrix or a sparse one, and return the same kind.
    """

    _NOT_FACTORED = "this factor holds no numbers: call cholesky_inplace or cholesky_AAt_inplace first"

    def cholesky_inplace(self, A: Sparse, beta: float = 0) -> None:
        """Become the factor of A + beta I, reading only the lower triangle of A."""
        self._refactor(as_csc(A), beta)

    def cholesky_AAt_inplace(self, A: Sparse, beta: float = 0) -> None:
        """Become the factor of A A' + beta I."""
        self._refactor(self._product_of(as_csc(A)), beta)

    def cholesky(self, A: Sparse, beta: float = 0) -> "Factor":
        """A new factor of A + beta I, with the same permutation."""
        (other := self._with(None, None)).cholesky_inplace(A, beta)
        return other

    def cholesky_AAt(self, A: Sparse, beta: float = 0) -> "Factor":
        """A new factor of A A' + beta I, with the same permutation."""
        (other := self._with(None, None)).cholesky_AAt_inplace(A, beta)
        return other

    def update_inplace(self, C: Sparse, subtract: bool = False) -> None:
        """Become the factor of A + C C', or of A - C C'. Only what the change reaches is refactored."""
        matrix, C = self._numeric().matrix(), as_csc(C)
        if C.shape[0] != matrix.shape[0]:
            raise CholmodError(f"C must have {matrix.shape[0]} rows, but has {C.shape[0]}")
        self._takes_indefinite = True  # an update leaves CHOLMOD's factor simplicial
        self._refactor(matrix + (-1 if subtract else 1) * (C @ C.conj().T), 0, incremental=True)

    def copy(self) -> "Factor":
        """An independent copy."""
        return self._copy()

    def P(self) -> Ints:
        """The permutation: the factors are those of `A[P][:, P]`."""
        return (self._analysis.perm if self._form is None else self._form.perm).astype(self._index)

    def D(self) -> Floats:
        """The diagonal of the D in L D L', as a vector."""
        return self._numeric().diagonal().astype(self._dtype)

    def L(self) -> sp.csc_matrix:
        """The L of L L', which is not the one of `L_D`."""
        return self._exported(self._numeric().cholesky_factor())

    def L_D(self) -> tuple[sp.csr_matrix, sp.dia_matrix]:
        """The L of L D L', which has a unit diagonal, and the D."""
        L, D = self._numeric().unit_factors()
        return self._exported(L).tocsr(), sp.dia_matrix(D, dtype=self._dtype)

    def LD(self) -> sp.csc_matrix:
        """The L of L D L', with D in place of its unit diagonal."""
        return self._exported(sp.tril(self._numeric().unit_factors()[0], -1) + sp.diags(self.D()))

    def solve_A(self, b: MatrixLike) -> Any:
        """The x of A x = b. Calling the factor does the same."""
        with translated():
            x = self._numeric().factor.solve(b := self._checked(b), sparse=sp.issparse(b))
        return self._exported(x) if sp.issparse(x) else x

    __call__ = solve_A

    def solve_LDLt(self, b: MatrixLike) -> Any:
        """The x of L D L' x = b, with no permutation."""
        return self.apply_P(self.solve_A(self.apply_Pt(b)))

    def solve_LD(self, b: MatrixLike) -> Any:
        """The x of L D x = b."""
        return self.solve_D(self.solve_L(b))

    def solve_DLt(self, b: MatrixLike) -> Any:
        """The x of D L' x = b."""
        return self.solve_Lt(self.solve_D(b))

    def solve_L(self, b: MatrixLike, use_LDLt_decomposition: bool = True) -> Any:
        """The x of L x = b, with the L of L D L', or else that of L L'."""
        return self._applied(lambda dense: self._numeric().solve_lower(dense, use_LDLt_decomposition), b)

    def solve_Lt(self, b: MatrixLike, use_LDLt_decomposition: bool = True) -> Any:
        """The x of L' x = b, with the L of L D L', or else that of L L'."""
        return self._applied(lambda dense: self._numeric().solve_upper(dense, use_LDLt_decomposition), b)

    def solve_D(self, b: MatrixLike) -> Any:
        """The x of D x = b."""
        return self._applied(self._numeric().solve_diagonal, b)

    def apply_P(self, b: MatrixLike) -> Any:
        """`b[P]`."""
        return self._rows_of(b, self._numeric().perm)

    def apply_Pt(self, b: MatrixLike) -> Any:
        """The inverse of `apply_P`."""
        return self._rows_of(b, np.argsort(self._numeric().perm))

    def slogdet(self) -> tuple[float, float]:
        """The determinant's sign, and the logarithm of its size."""
        sign, size = self._numeric().factor.slogdet()
        return float(sign.real), size

    def logdet(self) -> float:
        """The logarithm of the determinant, or NaN if that is negative."""
        sign, size = self.slogdet()
        return size if sign > 0 else np.nan

    def det(self) -> float:
        """The determinant, which easily overflows."""
        sign, size = self.slogdet()
        return float(sign * np.exp(size))

    def inv(self) -> sp.csc_matrix:
        """The inverse. Solving is nearly always faster and more accurate than multiplying by it."""
        return self.solve_A(sp.eye(self._analysis.n, format="csc"))

    def _refactor(self, A: Sparse, beta: float, incremental: bool = False) -> None:
        with translated_warnings():
            super()._refactor(A, beta, incremental)

    def _checked(self, b: MatrixLike) -> Any:
        b = as_csc(b) if sp.issparse(b) else np.asarray(b)
        if not 1 <= b.ndim <= 2 or b.shape[0] != self._analysis.n:
            raise CholmodError(
                f"b must have the shape ({self._analysis.n},) or ({self._analysis.n}, k), but has {b.shape}"
            )
        if b.dtype.kind == "c" and self._dtype.kind != "c":
            raise CholmodError("a real factor takes no complex right-hand side")
        return b.astype(self._dtype, copy=False)

    def _applied(self, solve: Callable[[Floats], Floats], b: MatrixLike) -> Any:
        with translated():
            if sp.issparse(b := self._checked(b)):
                return self._exported(in_stripes(solve, b))
            return solve(b.reshape(len(b), -1) if b.ndim == 1 else b).reshape(b.shape)

    def _rows_of(self, b: MatrixLike, rows: Ints) -> Any:
        return self._exported(b[rows]) if sp.issparse(b := self._checked(b)) else b[rows]

    def _exported(self, matrix: Sparse) -> sp.csc_matrix:
        return self._with_own_indices(sp.csc_matrix(matrix, dtype=self._dtype))
