"""SciPy's `SuperLU`, over our factor."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import MatrixRankWarning
from scipy.sparse.linalg import splu as scipy_splu

import cholsolve
from cholsolve.compat.recent import RECENT
from cholsolve.errors import Message, held_warnings, warn_caller
from cholsolve.records import Dtype, Floats, Ints, MatrixLike, Sparse
from cholsolve.symbolic.indexing import inverse_of

SCIPYS_TURNS = 10


class Triangles(NamedTuple):
    L: sp.csc_array
    U: sp.csc_array
    perm_r: Ints
    perm_c: Ints


class SuperLU:
    """What `splu` returns. It has the members of SciPy's class of that name, which cannot be inherited from."""

    def __init__(self, A: Sparse, options: Mapping[str, Any]) -> None:
        """The matrix is CSR or CSC. `options` are the arguments of `splu` that were given."""
        self.shape: tuple[int, int] = A.shape
        self._dtype, self._options = float_type(A.dtype), options
        self._entry, self._factor = RECENT.lend(A.astype(np.result_type(A.dtype, float), copy=False), self)

    def solve(self, rhs: MatrixLike, trans: str = "N") -> Floats:
        """The x of A x = rhs, for one column or many. With `trans` "T" or "H", A is transposed or adjoint."""
        if not isinstance(trans, str) or len(trans) != 1:
            raise TypeError(f"trans must be a single character, not {trans!r}")
        if trans not in "NTHnth":
            raise ValueError("trans must be N, T, or H")
        if not isinstance(rhs, np.ndarray):
            raise TypeError(f"rhs must be a numpy.ndarray, not {type(rhs).__name__}")
        if not 1 <= (b := np.asarray(rhs).astype(self._dtype, casting="safe", copy=False)).ndim <= 2:
            raise ValueError(f"object {'too deep' if b.ndim else 'of too small depth'} for desired array")
        if len(b) != self.shape[0]:
            raise ValueError("b is of incompatible size")
        x, doubt = self.answer(b, trans.upper())
        warn_caller(doubt)
        return np.asfortranarray(x, self._dtype).view(np.matrix if isinstance(rhs, np.matrix) else np.ndarray)

    def answer(self, b: Floats, trans: str = "N") -> tuple[Floats, Warning | None]:
        """A solution in double precision, and any doubt about it, which is left to the caller to voice."""
        if sp.issparse(b) or np.isfinite(b).all():
            with held_warnings() as doubts:
                x = self._factor.solve(b, trans=trans, sparse=sp.issparse(b))
            return x, MatrixRankWarning(Message.of(doubts[0]).cause) if doubts else None
        is_finite = np.isfinite(b).all(axis=0)
        x, doubt = self.answer(np.where(is_finite, b, 0), trans)
        return np.where(is_finite, x, np.nan), doubt

    def is_singular(self) -> bool:
        """Whether we have found null pivots."""
        return self._factor.form != "cholesky" and self._factor.slogdet().sign == 0

    def leave_to_scipy(self) -> None:
        """A singular matrix is usually followed by more, and factoring each twice would only slow the program."""
        self._entry.scipys_turns = SCIPYS_TURNS

    @property
    def L(self) -> sp.csc_array:
        """The lower triangular factor, with a unit diagonal."""
        return self._triangles.L

    @property
    def U(self) -> sp.csc_array:
        """The upper triangular factor."""
        return self._triangles.U

    @property
    def perm_r(self) -> Ints:
        """For each row of A, its row in `L @ U`."""
        return self._triangles.perm_r

    @property
    def perm_c(self) -> Ints:
        """For each column of A, its column in `L @ U`."""
        return self._triangles.perm_c

    @property
    def nnz(self) -> int:
        """The entries of L and U."""
        return int(self.L.nnz + self.U.nnz)

    def __reduce__(self) -> NoReturn:
        """As SciPy's. A copy could outlive this object, whose factor then serves another matrix."""
        raise TypeError("cannot pickle or copy a 'SuperLU' object: cholsolve.lu gives a factor that can be")

    @cached_property
    def _triangles(self) -> Triangles:
        """Whoever has told SuperLU how to order or to pivot relies on that in its factors."""
        if self._options:
            theirs = scipy_splu(sp.csc_array(self._entry.matrix, dtype=self._dtype, copy=True), **self._options)
            return Triangles(theirs.L, theirs.U, theirs.perm_r.copy(), theirs.perm_c.copy())
        factor = self._factor if self._factor.form == "lu" else cholsolve.lu(self._entry.matrix)
        L, U = (sp.csc_array(triangle, dtype=self._dtype) for triangle in (factor.L, factor.U))
        return Triangles(L, U, *(inverse_of(order).astype(np.intc) for order in (factor.row_perm, factor.perm)))


def float_type(dtype: Dtype) -> Dtype:
    """SciPy takes the narrowest that holds a matrix's values."""
    return np.result_type(dtype, np.float32)
