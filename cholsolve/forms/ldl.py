"""L D L^H, for any symmetric matrix, and what can be read off it."""

import numpy as np
import scipy.sparse as sp

from cholsolve.errors import CholsolveError, InputError
from cholsolve.forms.pivoted import Pivoted
from cholsolve.numeric.ldl_export import ldl_factors, pivot_order
from cholsolve.records import INDEFINITE, Floats, Inertia, Ints, Slogdet, Values
from cholsolve.symbolic.indexing import inverse_of


class Ldl(Pivoted):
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
        store, signs = factorization.engine.store, self._signs()
        scaled = (signs.real if self.product == INDEFINITE else signs) / store.reciprocals.real.astype(float) ** 2
        return (
            factorization.engine.by_unknown(scaled[inverse_of(pivot_order(store.pivoting.swaps))])
            / factorization.scale[:, 0] ** 2
        )

    def perm(self) -> Ints:
        return self.read(lambda: self.local.structure.perm[pivot_order(self.engine.store.pivoting.swaps)])

    def L(self) -> sp.csc_array:
        return self._factors()[0]

    def D(self) -> sp.csr_array:
        return self._factors()[1]

    def slogdet(self) -> Slogdet:
        (factorization, nulls), kind = self.numbers[:2], complex if self.dtype.kind == "c" else float
        if nulls.count:
            return Slogdet(kind(0), -np.inf)
        store = factorization.engine.store
        sign, soft = np.linalg.slogdet(nulls.soft / nulls.signs())
        sign *= np.prod(store.pivoting.signs, dtype=kind)
        size = np.log(store.reciprocals.real, dtype=float).sum() + np.log(factorization.scale).sum()
        return Slogdet(kind(sign / abs(sign)), float(soft) - 2 * float(size))

    def schur(self, last: Ints) -> Floats:
        """The end of the factor holds it, unless a column of the interior has had to wait for the last unknowns."""
        first, perm = self.rows.n - len(last), self.perm()
        if (
            self.local.structure.supernodes.first_column[-2] < first
            or (self.numbers.nulls.suspects.places < first).any()
            or self.numbers.is_doubtful
        ):
            return self._schur_by_solves(last)
        L, D = (factor[first:, first:].toarray() for factor in self._factors())
        L = L[inverse_of(perm)[last] - first]
        return L @ D @ (L.conj().T if self.product == INDEFINITE else L.T)

    def _schur_by_solves(self, last: Ints) -> Floats:
        rows, values, is_last = self.rows, self.numbers.factorization.values, np.zeros(self.rows.n, bool)
        is_last[last] = True
        inner = np.where(is_last[rows.row_of_entries()] | is_last[rows.graph.indices], 0, values)
        inner[rows.diagonal[last]] = 1
        (interior := type(self)(self.engine.rebuilt(lambda same: same), rows)).factor(Values(inner))
        A = rows.as_csr(values)
        x, doubt = interior.solve(A[:, last].toarray() * ~is_last[:, None])
        if interior.numbers.nulls.count or doubt is not None:
            raise CholsolveError("the matrix is singular without the `last` unknowns, so it has no Schur complement")
        return (A[last][:, last].toarray() - A[last] @ x).astype(self.dtype)

    def _signs(self) -> Floats:
        """With the sizes of the pinned pivots, which are 0 if they are null."""
        store, pinned = self.engine.store, np.flatnonzero(self.engine.store.findings["is_pinned"])
        signs = store.pivoting.signs.copy()
        signs[pinned] *= abs(store.diagonal_at(pinned)) * ~np.isin(pinned, self.numbers.nulls.places)
        return signs

    def _factors(self) -> tuple[sp.csc_array, sp.csr_array]:
        store, scale = self.engine.store, self.numbers.factorization.scaling.factors
        arrays = (store.storage, store.reciprocals, store.pivoting._replace(signs=self._signs()))
        L, D = ldl_factors(store.layout, *arrays, scale[self.perm()], self.product == INDEFINITE)
        return L.astype(self.dtype), D.astype(self.dtype)
