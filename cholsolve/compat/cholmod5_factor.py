"""scikit-sparse 0.5's `CholeskyFactor`, over ours."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from cholsolve.compat.cholmod5_graphs import etree
from cholsolve.compat.cholmod5_inputs import as_csc_array, index_type_of, require_one_of
from cholsolve.compat.cholmod_base import ORDERINGS, FactorBase
from cholsolve.compat.cholmod_errors import (
    CholmodInvalidError,
    CholmodNotPositiveDefiniteError,
    CholmodWarning,
    translated,
    translated_warnings,
)
from cholsolve.compat.cholmod_forms import IndefiniteForm
from cholsolve.errors import held_warnings, warn_caller
from cholsolve.inputs.arrays import read_only
from cholsolve.records import Dtype, Floats, Ints, MatrixLike, Sparse
from cholsolve.solves.sparse import in_stripes
from cholsolve.symbolic.counts import counted_tree
from cholsolve.symbolic.indexing import inverse_of

SYSTEMS = ("A", "LDLt", "LD", "DLt", "L", "Lt", "D")
ORDER_NAMES = {"amf": "amd", "dissection": "nesdis"}


class CholeskyFactor(FactorBase):
    """The analysis of A, which `factorize` fills with numbers.

    lower:           whether the lower triangle of A is read and L is returned, or the upper one and R.
    order:           None or "natural" for no permutation; or "default", "best", "amd", "colamd", "metis", "nesdis"
                     or "postordered".
    sym_kind:        "sym" factors A, "row" A A', and "col" A' A.
    supernodal_mode: "auto", "simplicial" or "supernodal". It only sets `is_super`.
    """

    _NOT_FACTORED = "Factor is symbolic. Call `factorize` first."

    def __init__(
        self,
        A: MatrixLike,
        *,
        lower: bool = True,
        order: str | None = "default",
        sym_kind: str | None = None,
        supernodal_mode: str | None = None,
    ) -> None:
        A, self.is_lower, self.sym_kind = as_csc_array(A), bool(lower), "sym" if sym_kind is None else sym_kind
        mode, order = "auto" if supernodal_mode is None else supernodal_mode, "natural" if order is None else order
        require_one_of(("sym", "row", "col"), self.sym_kind, "symmetry kind")
        if self.sym_kind == "sym" and A.shape[0] != A.shape[1]:
            raise ValueError(f"Expected square matrix. Got {A.shape}.")
        require_one_of(("auto", "simplicial", "supernodal"), mode, "factorization mode")
        require_one_of([*ORDERINGS, "postordered"], order, "ordering method")
        if A.shape[0] and not A.nnz:
            raise CholmodNotPositiveDefiniteError("Input matrix not positive definite.")
        kind = "lo" if self.sym_kind == "sym" and lower else self.sym_kind
        ordering = ORDERINGS[order] if order in ORDERINGS else etree(A, kind=kind, return_post=True)[1]
        super().__init__(self._as_read(A), self.sym_kind != "sym", False, ordering, index_type_of(A) is np.int64)
        chosen = self._analysis.ordering
        self.order = ORDER_NAMES.get(chosen, chosen) if order in ("default", "best") else order
        self.is_ll = self.is_super = mode == "supernodal" or (mode == "auto" and not self._is_thin())
        self._shown_dtype, self._is_doubtful = A.dtype, False
        self._known: dict[str, Any] = {}  # what has been read off the present numbers

    def factorize(self, A: MatrixLike, ldl: bool | None = None, beta: float = 0.0) -> "CholeskyFactor":
        """Become the factor of A + beta I: as L D L' if `ldl`, as L L' if not, and by default as before."""
        A, ldl = as_csc_array(A), self.is_numeric and not self.is_ll if ldl is None else ldl
        if not isinstance(ldl, bool):
            raise ValueError("ldl must be a boolean value.")
        fits = A.shape == (self.N,) * 2 if self.sym_kind == "sym" else A.shape[self.sym_kind == "col"] == self.N
        if not fits or (self.is_numeric and A.dtype != self.dtype):
            raise CholmodInvalidError("A does not match the factor.")
        if (dtype := np.result_type(A.dtype, float)) != self._dtype:
            self._dtype, self._definite = dtype, None
        self._shown_dtype, A = A.dtype, self._as_read(A)
        return self._become(A if self.sym_kind == "sym" else self._product_of(A), ldl, beta)

    def solve(self, b: Any, system: str = "A") -> Any:
        """The x of A x = b, of b's own kind. The other systems, such as "LD" or "Lt", have no permutation."""
        self._numeric()
        if not isinstance(b, np.ndarray) and not sp.issparse(b):
            raise ValueError("b must be an ndarray or sparse matrix.")
        if b.ndim not in (1, 2):
            raise ValueError("b must be a 1D or 2D array.")
        if b.shape[0] != self.N:
            raise ValueError("Right-hand side b must have the same number of rows as L.")
        if not np.can_cast(b.dtype, self.dtype):
            raise TypeError(f"Cannot safely cast b.dtype={b.dtype!r} to self.dtype={self.dtype!r}.")
        require_one_of(SYSTEMS, system, "factorization mode")
        if self._is_doubtful or self.rcond < self.N * np.finfo(self.dtype).eps:
            message = f"Matrix is nearly singular.  Results may be inaccurate (rcond={self.rcond:.2e})."
            warn_caller(CholmodWarning(message))
        columns = (b.reshape((self.N, 1)) if b.ndim == 1 else b).astype(self._dtype, copy=False)
        with translated(), translated_warnings():
            if not sp.issparse(b):
                x = np.asfortranarray(self._solved(system, np.asarray(columns)), self.dtype)
            elif system == "A":
                x = self._exported(self._numeric().factor.solve(columns, sparse=True))
            else:
                x = self._exported(in_stripes(partial(self._solved, system), sp.csc_array(columns)))
        return x[:, 0] if b.ndim == 1 else x

    def get_factor(self, kind: str | None = None, lower: bool | None = None) -> Any:
        """A copy of the triangle for the kind "LL", or of it and D for "LDL". The defaults are the factor's own."""
        form, is_ll = self._numeric(), self.is_ll if kind is None else _is_ll(kind)
        L, D = (form.cholesky_factor(), None) if is_ll else form.unit_factors()
        (L := self._exported(L)).eliminate_zeros()
        triangle = L if (self.is_lower if lower is None else lower) else self._with_own_indices(L.T.conj())
        if D is not None and sp.triu(D, 1).count_nonzero():
            warn_caller(CholmodWarning("D is block diagonal, because the matrix needed 2 x 2 pivots"))
        return triangle if D is None else (triangle, sp.dia_array(D, dtype=self.dtype))

    def get_perm(self) -> Ints:
        """A copy of `perm`."""
        return (self._analysis.perm if self._form is None else self._form.perm).astype(self._index)

    def change_factor(self, kind: str | None = None) -> "CholeskyFactor":
        """Become "LL" or "LDL", by default the one that it is not."""
        form, is_ll = self._numeric(), not self.is_ll if kind is None else _is_ll(kind)
        if is_ll and isinstance(form, IndefiniteForm):
            form.cholesky_factor()
        self.is_ll, self.is_super, self._known = is_ll, self.is_super and is_ll, {}
        return self

    def update(self, C: Sparse) -> "CholeskyFactor":
        """Become the L D L' of A + C C'. Only what the change reaches is refactored."""
        C = self._columns(C)
        return self._become(self._numeric().matrix() + C @ C.conj().T, incremental=True)

    def downdate(self, C: Sparse) -> "CholeskyFactor":
        """Become the L D L' of A - C C'."""
        C = self._columns(C)
        return self._become(self._numeric().matrix() - C @ C.conj().T, incremental=True)

    def rowadd(self, k: int, C: Sparse) -> "CholeskyFactor":
        """Set column k of `A[perm][:, perm]` to C, and row k to match."""
        matrix, unit = self._numeric().matrix(), self._unit(k)[inverse_of(self.perm)]
        if (column := self._columns(C)[inverse_of(self.perm)]).shape[1] != 1:
            raise CholmodInvalidError(f"C must have one column, but has {column.shape[1]}")
        others = sp.eye_array(self.N) - unit @ unit.T
        cross = column @ unit.T + unit @ (others @ column).conj().T
        return self._become(others @ matrix @ others + cross, incremental=True)

    def rowdel(self, k: int) -> "CholeskyFactor":
        """Set row and column k of `A[perm][:, perm]` to those of the identity."""
        return self.rowadd(k, self._unit(k))

    def resymbol(self, A: MatrixLike, is_permuted: bool = True) -> "CholeskyFactor":
        """Drop the entries that downdates have emptied. We see which they are, so only the shape of A counts."""
        (matrix := self._numeric().matrix().copy()).eliminate_zeros()
        if (A := as_csc_array(A)).shape != matrix.shape:
            raise ValueError("Input matrix A must be square, and must have the same number of rows as L.")
        self._analyze(matrix, self.get_perm())
        self.is_super = False
        return self._become(matrix, not self.is_ll)

    def logdet(self) -> Any:
        """The logarithm of the determinant, or for a real matrix NaN if that is negative."""
        sign, size = self._numeric().factor.slogdet()
        return self.dtype.type(size if sign.real > 0 else size + np.pi * 1j if self.dtype.kind == "c" else np.nan)

    def slogdet(self) -> tuple[Any, Any]:
        """The determinant's sign, and the logarithm of its size."""
        sign, size = self._numeric().factor.slogdet()
        return self.dtype.type(sign.real), self.dtype.type(size)

    def det(self) -> Any:
        """The determinant, which easily overflows."""
        sign, size = self.slogdet()
        return sign * np.exp(size)

    def inv(self) -> sp.csc_array:
        """The inverse. Solving is nearly always faster and more accurate than multiplying by it."""
        return self.solve(sp.eye_array(self.N, format="csc", dtype=self.dtype))

    def copy(self) -> "CholeskyFactor":
        """An independent copy."""
        (other := self._copy())._known = {}  # noqa: SLF001  (it is one of this class)
        return other

    @property
    def N(self) -> int:
        """The number of unknowns."""
        return self._analysis.n

    @property
    def is_numeric(self) -> bool:
        """Whether it holds numbers."""
        return self._form is not None

    @property
    def itype(self) -> Dtype:
        """The type of its indices."""
        return np.dtype(self._index)

    @property
    def dtype(self) -> Dtype:
        """The type of its results, or bool while it holds no numbers."""
        return self._shown_dtype if self.is_numeric else np.dtype(bool)

    @property
    def perm(self) -> Ints:
        """The order of elimination."""
        return self._once("perm", lambda: read_only(self.get_perm()))

    @property
    def colcount(self) -> Ints:
        """The entries in each column of L."""
        return self._once("colcount", self._counted)

    @property
    def nnz(self) -> int:
        """The entries of L."""
        return self.colcount.sum()

    @property
    def rcond(self) -> float:
        """The least pivot over the largest, which is a rough reciprocal of the condition number. It is -1 at first."""

        def ratio() -> float:
            pivots = abs(self._numeric().factor.pivots())
            return float(pivots.min() / pivots.max()) if self.N else 1.0

        return self._once("rcond", ratio) if self.is_numeric else -1.0

    @property
    def L(self) -> sp.csc_array:
        """The lower triangle, of L L' or of L D L'."""
        return self._parts()[0]

    @property
    def R(self) -> sp.csr_array:
        """The conjugate transpose of L."""
        return self._once("R", lambda: self.L.T.conj())

    @property
    def D(self) -> sp.dia_array:
        """The D of L D L', or the identity."""
        return self._parts()[1]

    @property
    def factor(self) -> sp.csc_array:
        """L, read-only. For L D L' it has D in place of its unit diagonal."""
        if not self.is_numeric:
            raise ValueError("The factor has no numerical values.")
        return self._once("factor", self._packed)

    def __repr__(self) -> str:
        return (
            f"CholeskyFactor(N={self.N}, nnz={self.nnz}, is_ll={self.is_ll}, is_super={self.is_super}, "
            f"itype=np.{self.itype.name}, dtype=np.{self.dtype.name}, order={self.order})"
        )

    def _as_read(self, A: Sparse) -> Sparse:
        """The upper triangle of A is the lower one of its adjoint, and A' A is that adjoint's own product."""
        is_turned = self.sym_kind == "col" or (self.sym_kind == "sym" and not self.is_lower)
        return A.T.conj(copy=False) if is_turned else A

    def _become(self, A: Sparse, ldl: bool = True, beta: float = 0.0, incremental: bool = False) -> "CholeskyFactor":
        self._takes_indefinite, self._known = ldl, {}
        with held_warnings() as doubts:  # scikit-sparse warns when it solves
            self._refactor(A, beta, incremental)
        self.is_ll, self.is_super, self._is_doubtful = not ldl, self.is_super and not ldl, bool(doubts)
        return self

    def _solved(self, system: str, b: Floats) -> Floats:
        form, is_unit = self._numeric(), not self.is_ll
        if system == "A":
            return form.factor.solve(b)
        if system == "LDLt":
            return form.factor.solve(b[inverse_of(form.perm)])[form.perm]
        b = form.solve_lower(b, is_unit) if system in ("L", "LD") else b.copy()
        b = form.solve_diagonal(b) if "D" in system and is_unit else b
        return form.solve_upper(b, is_unit) if system in ("Lt", "DLt") else b

    def _columns(self, C: Sparse) -> Sparse:
        self._numeric()
        if not sp.issparse(C) or C.ndim not in (1, 2):
            raise ValueError(f"Update matrix C is type {type(C)}. Expected a 1D or 2D sparse array.")
        if C.shape[0] != self.N:
            raise ValueError("Update matrix C must have the same number of rows as L.")
        return sp.csr_array(C.reshape((self.N, 1)) if C.ndim == 1 else C, dtype=np.result_type(C.dtype, float))

    def _unit(self, k: int) -> sp.csr_array:
        if not 0 <= k < self.N:
            raise IndexError(f"Row index k={k} is out of bounds for matrix of size {self.N}.")
        return sp.csr_array(([1.0], ([k], [0])), (self.N, 1))

    def _counted(self) -> Ints:
        graph = self._analysis._structure.pattern.graph  # noqa: SLF001  (an analysis offers only its merged columns)
        tree = counted_tree(graph, self.perm, np.ones(self.N, np.int64))
        return read_only(tree.colcount[inverse_of(tree.perm)[self.perm]].astype(self._index))

    def _packed(self) -> sp.csc_array:
        L = self._exported(self.L if self.is_ll else sp.tril(self.L, -1) + sp.diags_array(self._numeric().diagonal()))
        L.data, L.indices, L.indptr = map(read_only, (L.data, L.indices, L.indptr))
        return L

    def _parts(self) -> tuple[sp.csc_array, sp.dia_array]:
        parts = self._once("parts", lambda: self.get_factor(lower=True))
        return (parts, sp.eye_array(self.N, dtype=self.dtype)) if self.is_ll else parts

    def _once(self, name: str, compute: Any) -> Any:
        if name not in self._known:
            self._known[name] = compute()
        return self._known[name]

    def _exported(self, matrix: Sparse) -> sp.csc_array:
        return self._with_own_indices(sp.csc_array(matrix, dtype=self.dtype))


def _is_ll(kind: str) -> bool:
    if kind not in ("LL", "LDL"):
        raise ValueError("kind must be 'LL' or 'LDL'.")
    return kind == "LL"
