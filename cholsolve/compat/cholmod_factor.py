"""scikit-sparse's `Factor`, over ours."""

import copy
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

import cholsolve
from cholsolve.compat.cholmod_errors import (
    CholmodError,
    CholmodInvalidError,
    CholmodNotPositiveDefiniteError,
    CholmodTypeConversionWarning,
    translated,
    translated_warnings,
)
from cholsolve.compat.cholmod_forms import DefiniteForm, IndefiniteForm
from cholsolve.errors import Message, warn_caller
from cholsolve.inputs.options import AnalysisOptions
from cholsolve.ordering.choice import MANY_STEPS
from cholsolve.records import Floats, Ints, MatrixLike, Sparse
from cholsolve.solves.sparse import in_stripes
from cholsolve.structure.analyses import analyze_matrix

SIMPLICIAL_BELOW = 40  # flops for each entry of L, where CHOLMOD's "auto" changes its mode


def as_csc(A: Sparse) -> Sparse:
    if not sp.issparse(A):
        raise CholmodError(f"expected a SciPy sparse matrix, but got {type(A).__name__}")
    if A.format != "csc":
        warn_caller(CholmodTypeConversionWarning(f"converting matrix of class {type(A).__name__} to CSC format"))
    return A.tocsc()


class Factor:
    """A factorization with one fixed permutation, made by `analyze`, `cholesky` or their `_AAt` forms.

    The solves take a vector, a dense matrix or a sparse one, and return the same kind.
    """

    def __init__(
        self, A: Sparse, is_product: bool, takes_indefinite: bool | None, ordering: str, use_long: bool | None
    ) -> None:
        self._dtype, self._is_natural = np.dtype(complex if A.dtype.kind == "c" else float), ordering == "natural"
        self._index = np.int64 if use_long or (use_long is None and A.indices.dtype == np.int64) else np.int32
        self._form: DefiniteForm | IndefiniteForm | None = None
        self._definite: cholsolve.Factor | None = None
        with translated():
            self._gram = cholsolve.Gram(A) if is_product else None
            self._analyze(A if self._gram is None else self._gram(A.data), ordering)
        is_thin = self._analysis.flops < SIMPLICIAL_BELOW * self._analysis.nnz
        self._takes_indefinite = is_thin if takes_indefinite is None else takes_indefinite

    def cholesky_inplace(self, A: Sparse, beta: float = 0) -> None:
        """Become the factor of A + beta I, reading only the lower triangle of A."""
        self._refactor(as_csc(A), beta)

    def cholesky_AAt_inplace(self, A: Sparse, beta: float = 0) -> None:
        """Become the factor of A A' + beta I."""
        A, product = as_csc(A), None
        with translated():
            with suppress(cholsolve.PatternError):
                product = self._gram and self._gram(A)
            if product is None:
                self._gram = cholsolve.Gram(A)
                product = self._gram(A)
        self._refactor(product, beta)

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
        definite = self._definite and self._definite.copy()
        return self._with(
            definite, DefiniteForm(definite) if definite and isinstance(self._form, DefiniteForm) else self._form
        )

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

    def _analyze(self, A: Sparse, ordering: str | Ints) -> None:
        options = AnalysisOptions(
            ordering, triangle="lower", keep_order=self._is_natural or not isinstance(ordering, str)
        )
        self._definite = None
        # A shift makes room for diagonal entries that are not stored.
        self._analysis = cholsolve.Analysis(_on_lower(lambda M: analyze_matrix(M, options, MANY_STEPS, 1.0)[0], A))

    def _refactor(self, A: Sparse, beta: float, incremental: bool = False) -> None:
        def attempt(matrix: Sparse) -> cholsolve.Factor:
            if self._definite is None:
                return self._analysis.factor(matrix, dtype=self._dtype, shift=beta, check=False)
            return self._definite.refactor(matrix, shift=beta, incremental=incremental)

        if A.shape != (self._analysis.n,) * 2:
            raise CholmodError(f"the matrix must have the shape {(self._analysis.n,) * 2}, but has {A.shape}")
        self._form = None
        with translated(), translated_warnings():
            try:
                try:
                    self._definite = _on_lower(attempt, A)
                except cholsolve.PatternError:
                    self._analyze(A, self._analysis.perm)
                    self._definite = _on_lower(attempt, A)
                self._form = DefiniteForm(self._definite)
            except cholsolve.NotPositiveDefiniteError as error:
                form = (
                    IndefiniteForm(A, beta, self._dtype, self._analysis.perm, self._is_natural)
                    if self._takes_indefinite
                    else None
                )
                if form is None or form.factor.inertia.zero:
                    column = int(np.flatnonzero(self._analysis.perm == error.column)[0])
                    raise CholmodNotPositiveDefiniteError(Message.of(error).cause, column, self) from None
                self._form = form

    def _with(self, definite: cholsolve.Factor | None, form: DefiniteForm | IndefiniteForm | None) -> "Factor":
        other = copy.copy(self)
        other._definite, other._form = definite, form  # noqa: SLF001  (it is one of this class)
        return other

    def _numeric(self) -> DefiniteForm | IndefiniteForm:
        if self._form is None:
            raise CholmodInvalidError(
                "this factor holds no numbers: call cholesky_inplace or cholesky_AAt_inplace first"
            )
        return self._form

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
        result = sp.csc_matrix(matrix, dtype=self._dtype).sorted_indices()
        if self._index is np.int64:
            result.indices, result.indptr = result.indices.astype(np.int64), result.indptr.astype(np.int64)
        return result


def _on_lower(work: Callable[[Sparse], Any], A: Sparse) -> Any:
    """CHOLMOD ignores the upper triangle even if it holds all the couplings, which we take for a mistake."""
    with suppress(cholsolve.NotSymmetricError):
        return work(A)
    return work(sp.tril(A, format="csc"))
