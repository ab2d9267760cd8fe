"""`Gram`: the product A W A^H on one fixed pattern, for Gauss-Newton and interior-point loops."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from cholsolve.errors import InputError, PatternError
from cholsolve.inputs.arrays import as_scipy, is_sparse, numeric_array
from cholsolve.inputs.storage_order import StorageOrder
from cholsolve.records import Floats, Graph, Ints, MatrixLike, Sparse
from cholsolve.runtime.jit import kernel
from cholsolve.runtime.scratch import scratch
from cholsolve.runtime.traps import without_any_traps
from cholsolve.symbolic.indexing import index_type, offsets

REARRANGED = (
    "the first matrix has been sorted or changed in place since, as SciPy does in operations such as abs(A).max(), so "
    "these values may be in its old order or its new one: pass the matrix itself, or call A.sum_duplicates() before "
    "Gram(A)"
)


class Gram:
    """Computes `A @ diag(weights) @ A.conj().T` for a rectangular A whose pattern stays the same.

    Every result has the same pattern, with a whole diagonal, so one analysis serves them all:

        gram = cholsolve.Gram(A)
        factor = cholsolve.cholesky(gram(A), shift=beta)  # A A^T + beta I
        factor.refactor(gram(new_values), shift=beta)
    """

    # A pickle cannot follow the first matrix, and only knows whether that had been rearranged.
    _order: StorageOrder | None = None
    _was_rearranged = False

    @without_any_traps
    def __init__(self, A: MatrixLike) -> None:
        entries = _as_coo(A)
        self._order = StorageOrder(A)
        self.shape: tuple[int, int] = entries.shape
        self._keys, self._slots = np.unique(self._keys_of(entries), return_inverse=True)
        rows, columns = np.divmod(self._keys, max(self.shape[1], 1))
        self._rows = Graph(offsets(np.bincount(rows, minlength=self.shape[0])), columns.astype(np.int32))
        self._by_columns = np.argsort(columns, kind="stable")
        self._columns = Graph(
            offsets(np.bincount(columns, minlength=self.shape[1])), rows[self._by_columns].astype(np.int32)
        )
        pattern = sp.csr_array((np.ones(len(rows), bool), self._rows.indices, self._rows.indptr), self.shape)
        product = sp.csr_array(pattern @ pattern.T + sp.eye(self.shape[0], dtype=bool, format="csr")).sorted_indices()
        self._product = Graph(*(array.astype(index_type(product.nnz)) for array in (product.indptr, product.indices)))

    @without_any_traps
    def __call__(self, A: MatrixLike, weights: ArrayLike | None = None) -> sp.csr_array:
        """The product, as a CSR array. `A` is a matrix, or values lined up with the first matrix's `data`."""
        values = self._values_of(A)
        scales = np.ones(self.shape[1]) if weights is None else numeric_array(weights, "weights")
        if scales.shape != self.shape[1:] or scales.dtype.kind == "c":
            raise InputError(f"weights must be {self.shape[1]} real numbers, one for each column")
        data, by_columns = np.empty(len(self._product.indices), values.dtype), values[self._by_columns].conj()
        _multiply(self._rows, values, self._columns, by_columns, scales.astype(float, order="C"), self._product, data)
        indptr, indices = (array.copy() for array in self._product)  # the caller may edit the result
        result = sp.csr_array((data, indices, indptr), (self.shape[0],) * 2)
        result.has_canonical_format = True
        return result

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_order": None, "_was_rearranged": bool(self._is_rearranged())}

    def __copy__(self) -> "Gram":
        """It never changes, so it can serve as its own copy, which then follows the first matrix too."""
        return self

    def __deepcopy__(self, _: object) -> "Gram":
        return self

    def _is_rearranged(self) -> bool:
        return self._was_rearranged if self._order is None else self._order.is_rearranged()

    def _keys_of(self, entries: Sparse) -> Ints:
        return entries.row.astype(np.int64) * self.shape[1] + entries.col

    def _values_of(self, A: MatrixLike) -> Floats:
        """Row by row, with duplicates summed."""
        owner = None if self._order is None else self._order.owner_of(A)
        source: Sparse = A if owner is None else owner  # whose own indices say how these values lie
        if is_sparse(source) or (source := numeric_array(source, "the matrix or its values")).ndim == 2:
            if (entries := _as_coo(source)).shape != self.shape:
                raise PatternError(f"the matrix has the shape {entries.shape}, but the first one had {self.shape}")
            keys, given = self._keys_of(entries)[entries.data != 0], entries.data[entries.data != 0]
            slots = self._keys.searchsorted(keys)
            if len(strays := keys[np.append(self._keys, -1)[slots] != keys]):
                raise PatternError(f"entry {divmod(int(strays[0]), self.shape[1])} lies outside the first pattern")
        elif owner is None and self._is_rearranged():
            raise PatternError(REARRANGED)
        elif (given := source).shape == self._slots.shape:
            slots = self._slots
        else:
            raise InputError(f"expected {len(self._slots)} values, one for each stored entry, but got {given.size}")
        real = np.bincount(slots, given.real, len(self._keys)).astype(float, copy=False)
        return real + 1j * np.bincount(slots, given.imag, len(self._keys)) if given.dtype.kind == "c" else real


def _as_coo(A: MatrixLike) -> sp.coo_array:
    matrix = as_scipy(A, "the matrix") if is_sparse(A) else numeric_array(A, "the matrix")
    if matrix.ndim != 2:
        raise InputError(f"expected a matrix, but got the shape {matrix.shape}")
    return sp.coo_array(matrix)


@kernel
def _multiply(
    rows: Graph, values: Floats, columns: Graph, conjugates: Floats, weights: Floats, product: Graph, data: Floats
) -> None:
    """Row by row (Gustavson, 1978). Mirror images sum the same terms in the same order, so they agree exactly."""
    place = scratch(len(rows.indptr), np.uint64)
    for i in range(len(rows.indptr) - 1):
        for at in range(np.uint64(product.indptr[i]), np.uint64(product.indptr[i + 1])):
            place[np.uint64(product.indices[at])], data[at] = at, 0
        for own in range(np.uint64(rows.indptr[i]), np.uint64(rows.indptr[i + 1])):
            k = rows.indices[own]
            for at in range(np.uint64(columns.indptr[k]), np.uint64(columns.indptr[k + 1])):
                data[place[np.uint64(columns.indices[at])]] += weights[k] * (values[own] * conjugates[at])
