"""L U, for any square matrix, and what can be read off it."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cholsolve.engine.base import Engine
from cholsolve.errors import InputError, PatternError
from cholsolve.forms.base import Doubt
from cholsolve.forms.pivoted import Pivoted
from cholsolve.inputs.rows import Rows
from cholsolve.numeric.ldl_export import pivot_order, row_pivot_order
from cholsolve.numeric.lu_export import lu_factors, parity
from cholsolve.numeric.method import Progress
from cholsolve.records import Floats, Inertia, Ints, Values
from cholsolve.symbolic.indexing import inverse_of


class Lu(Pivoted):
    """`rows` are the caller's. Its factorization has its own, if the analysis has permuted them."""

    name = "lu"

    def __init__(self, engine: Engine, rows: Rows) -> None:
        self._row_order = None if engine.structure is None else engine.structure.row_order
        super().__init__(engine, rows if self._row_order is None else Rows(self._row_order.inner))
        self.rows = rows

    def factor(self, values: Values, incremental: bool = False, progress: Progress | None = None) -> Doubt:
        if not values.by_rows:
            values = Values(self.rows.mirrored(values.data), True, values.shift)
        if self._row_order is not None:
            if not self._row_order.holds(shifted := self.rows.shifted(values.data, values.shift)):
                raise PatternError(
                    "an entry lies outside the analysed pattern, whose rows were permuted: analyse the new matrix, "
                    "and for a shift store its whole diagonal"
                )
            values = Values(self._row_order.permuted(shifted))
        return super().factor(values, incremental, progress)

    def solve(self, b: Floats, out: Floats | None = None, refine: int = 0) -> tuple[Floats, Doubt]:
        return super().solve(b if self._row_order is None else b[self._row_order.order], out, refine)

    def solve_adjoint(self, b: Floats, refine: int = 0) -> tuple[Floats, Doubt]:
        x, doubt = self.judged_solve(b, refine, is_adjoint=True)
        return x if self._row_order is None else x[inverse_of(self._row_order.order)], doubt

    def inertia(self) -> Inertia:
        raise InputError("an L U factor has no inertia, which only a symmetric or Hermitian matrix has")

    def pivots(self) -> Floats:
        factorization, store = self.numbers.factorization, self.engine.store
        rows = factorization.engine.by_column(factorization.row_scale[:, 0])[row_pivot_order(store.pivoting)]
        scaled = (self.signs() / store.reciprocals.real.astype(float) ** 2 / rows)[
            inverse_of(pivot_order(store.pivoting.swaps))
        ]
        return factorization.engine.by_unknown(scaled) / factorization.scale[:, 0]

    def row_perm(self) -> Ints:
        inner = self.read(lambda: self.local.structure.perm[row_pivot_order(self.engine.store.pivoting)])
        return inner if self._row_order is None else self._row_order.order[inner]

    def L(self) -> sp.csc_array:
        return self._factors()[0]

    def D(self) -> sp.csr_array:
        return sp.eye_array(self.rows.n, dtype=self.dtype, format="csr")

    def U(self) -> sp.csr_array:
        return self._factors()[1]

    def selected_inverse(self) -> sp.csr_array:
        inverse = super().selected_inverse()
        return inverse if self._row_order is None else inverse[:, inverse_of(self._row_order.order)].sorted_indices()

    def inverse_diagonal(self) -> Floats:
        return self.selected_inverse().diagonal()

    def sign_of_pivoting(self) -> int:
        return parity(self.row_perm()) * parity(self.perm())

    def trailing_product(self, last: Ints) -> Floats:
        first = self.rows.n - len(last)
        L, U = (factor[first:, first:].toarray() for factor in self._factors())
        return (L @ U)[np.ix_(inverse_of(self.row_perm())[last] - first, inverse_of(self.perm())[last] - first)]

    def _factors(self) -> tuple[Any, Any]:
        factorization, store = self.numbers.factorization, self.engine.store
        rows = factorization.row_scale[self.local.structure.perm[row_pivot_order(store.pivoting)], 0]
        scales = rows, factorization.scale[self.perm(), 0]
        L, U = lu_factors(store.layout, store.halves, store.reciprocals, store.pivoting, self.signs(), scales)
        return L.astype(self.dtype), U.astype(self.dtype)
