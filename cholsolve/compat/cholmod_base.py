"""What the factors of scikit-sparse 0.4 and 0.5 share: one permutation, and the numbers of the last matrix."""

import copy
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

import cholsolve
from cholsolve.compat.cholmod_errors import (
    CholmodError,
    CholmodInvalidError,
    CholmodNotPositiveDefiniteError,
    translated,
)
from cholsolve.compat.cholmod_forms import DefiniteForm, IndefiniteForm
from cholsolve.errors import Message
from cholsolve.inputs.options import AnalysisOptions
from cholsolve.ordering.choice import MANY_STEPS
from cholsolve.records import Ints, Sparse
from cholsolve.structure.analyses import analyze_matrix

SIMPLICIAL_BELOW = 40  # flops for each entry of L, where CHOLMOD's "auto" changes its mode
ORDERINGS = dict.fromkeys(("default", "best", "colamd"), "auto") | {"natural": "natural", "amd": "amd"}
ORDERINGS |= dict.fromkeys(("metis", "nesdis"), "dissection")

Kind = TypeVar("Kind", bound="FactorBase")


class FactorBase:
    """It reads the lower triangle, and computes in double precision."""

    _NOT_FACTORED: str  # what to do about a factor that holds no numbers

    def __init__(
        self, A: Sparse, is_product: bool, takes_indefinite: bool | None, ordering: str | Ints, use_long: bool | None
    ) -> None:
        self._dtype = np.dtype(complex if A.dtype.kind == "c" else float)
        self._is_natural = isinstance(ordering, str) and ordering == "natural"
        self._index = np.int64 if use_long or (use_long is None and A.indices.dtype == np.int64) else np.int32
        self._form: DefiniteForm | IndefiniteForm | None = None
        self._definite: cholsolve.Factor | None = None
        with translated():
            self._gram = cholsolve.Gram(A) if is_product else None
            self._analyze(A if self._gram is None else self._gram(A.data), ordering)
        self._takes_indefinite = self._is_thin() if takes_indefinite is None else takes_indefinite

    def _is_thin(self) -> bool:
        return self._analysis.flops < SIMPLICIAL_BELOW * max(self._analysis.nnz, 1)

    def _analyze(self, A: Sparse, ordering: str | Ints) -> None:
        options = AnalysisOptions(
            ordering, triangle="lower", keep_order=self._is_natural or not isinstance(ordering, str)
        )
        self._definite = None
        # A shift makes room for diagonal entries that are not stored.
        self._analysis = cholsolve.Analysis(_on_lower(lambda M: analyze_matrix(M, options, MANY_STEPS, 1.0)[0], A))

    def _product_of(self, A: Sparse) -> Sparse:
        with translated():
            if self._gram is not None:
                with suppress(cholsolve.PatternError):
                    return self._gram(A)
            self._gram = cholsolve.Gram(A)
            return self._gram(A)

    def _refactor(self, A: Sparse, beta: float, incremental: bool = False) -> None:
        def attempt(matrix: Sparse) -> cholsolve.Factor:
            if self._definite is None:
                return self._analysis.factor(matrix, dtype=self._dtype, shift=beta, check=False)
            return self._definite.refactor(matrix, shift=beta, incremental=incremental)

        if A.shape != (self._analysis.n,) * 2:
            raise CholmodError(f"the matrix must have the shape {(self._analysis.n,) * 2}, but has {A.shape}")
        self._form = None
        with translated():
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

    def _with(self: Kind, definite: cholsolve.Factor | None, form: DefiniteForm | IndefiniteForm | None) -> Kind:
        other = copy.copy(self)
        other._definite, other._form = definite, form  # noqa: SLF001  (it is one of this class)
        return other

    def _copy(self: Kind) -> Kind:
        definite = self._definite and self._definite.copy()
        is_definite = isinstance(self._form, DefiniteForm)
        return self._with(definite, DefiniteForm(definite) if definite and is_definite else self._form)

    def _numeric(self) -> DefiniteForm | IndefiniteForm:
        if self._form is None:
            raise CholmodInvalidError(self._NOT_FACTORED)
        return self._form

    def _with_own_indices(self, matrix: Sparse) -> Sparse:
        result = matrix.sorted_indices()
        if self._index is np.int64 or result.nnz < 2**31:
            result.indices, result.indptr = (
                each.astype(self._index, copy=False) for each in (result.indices, result.indptr)
            )
        return result


def _on_lower(work: Callable[[Sparse], Any], A: Sparse) -> Any:
    """CHOLMOD ignores the upper triangle even if it holds all the couplings, which we take for a mistake."""
    with suppress(cholsolve.NotSymmetricError):
        return work(A)
    return work(sp.tril(A, format="csc"))
