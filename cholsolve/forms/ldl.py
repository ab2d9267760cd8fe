"""L D L^H, for any symmetric matrix, and what can be read off it."""

import numpy as np
import scipy.sparse as sp

from cholsolve.errors import InputError
from cholsolve.forms.pivoted import Pivoted
from cholsolve.numeric.ldl_export import ldl_factors, pivot_order
from cholsolve.records import INDEFINITE, Floats, Inertia, Ints
from cholsolve.symbolic.indexing import inverse_of


class Ldl(Pivoted):
    name = "ldl"

    def inertia(self) -> Inertia:
        if self.product != INDEFINITE:
            raise InputError("a complex symmetric matrix has complex eigenvalues, and so no inertia")
        (factorization, nulls), n = self.numbers[:2], self.rows.n
        signs = np.delete(
            factorization.engine.as_half(factorization.engine.store.pivoting.signs.real), nulls.suspects.places
        )
        roots = np.sqrt(abs(nulls.soft.diagonal()))
        negative = int(
            self.rows.team.sum((signs < 0).sum()) + (np.linalg.eigvalsh(nulls.soft / roots / roots[:, None]) < 0).sum()
        )
        return Inertia(n - negative - nulls.count, negative, nulls.count)

    def pivots(self) -> Floats:
        factorization = self.numbers.factorization
        store, signs = factorization.engine.store, self.signs()
        scaled = (signs.real if self.product == INDEFINITE else signs) / store.reciprocals.real.astype(float) ** 2
        return (
            factorization.engine.by_unknown(scaled[inverse_of(pivot_order(store.pivoting.swaps))])
            / factorization.scale[:, 0] ** 2
        )

    def L(self) -> sp.csc_array:
        return self._factors()[0]

    def D(self) -> sp.csr_array:
        return self._factors()[1]

    def inverse_diagonal(self) -> Floats:
        diagonal = self.selected_inverse().diagonal()
        return diagonal.real if self.product == INDEFINITE else diagonal

    def trailing_product(self, last: Ints) -> Floats:
        first = self.rows.n - len(last)
        L, D = (factor[first:, first:].toarray() for factor in self._factors())
        L = L[inverse_of(self.perm())[last] - first]
        return L @ D @ (L.conj().T if self.product == INDEFINITE else L.T)

    def _factors(self) -> tuple[sp.csc_array, sp.csr_array]:
        store, scale = self.engine.store, self.numbers.factorization.scale[:, 0]
        arrays = (store.storage, store.reciprocals, store.pivoting._replace(signs=self.signs()))
        L, D = ldl_factors(store.layout, *arrays, scale[self.perm()], self.product == INDEFINITE)
        return L.astype(self.dtype), D.astype(self.dtype)
