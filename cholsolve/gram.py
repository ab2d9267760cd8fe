"""`Gram`: the product A W A^H on one fixed pattern, for Gauss-Newton and interior-point loops."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from cholsolve.errors import InputError, PatternError
from cholsolve.inputs.arrays import is_sparse, numeric_array, read_only
from cholsolve.records import Floats, Graph, Ints, MatrixLike, Sparse
from cholsolve.runtime.jit import kernel
from cholsolve.runtime.scratch import scratch
from cholsolve.runtime.traps import without_any_traps
from cholsolve.symbolic.indexing import index_type, offsets


class Gram:
    """Computes `A @ diag(weights) @ A.conj().T` for a rectangular A whose pattern stays the same.

    Every result has the same pattern, with a whole diagonal, so one analysis serves them all:

        gram = cholsolve.Gram(A)
        factor = cholsolve.cholesky(gram(A), shift=beta)  # A A^T + beta I
        factor.refactor(gram(new_values), shift=beta)
    """

    @without_any_traps
    def __init__(self, A: MatrixLike) -> None:
        entries = _as_coo(A)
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
        indptr, indices = map(read_only, self._product)
        result = sp.csr_array((data, indices, indptr), (self.shape[0],) * 2)
        result.has_canonical_format = True  # so that SciPy never tries to sort the shared indices
        return result

    def _keys_of(self, entries: Sparse) -> Ints:
        return entries.row.astype(np.int64) * self.shape[1] + entries.col

    def _values_of(self, A: MatrixLike) -> Floats:
        """Row by row, with duplicates summed."""
        if is_sparse(A) or np.ndim(A) == 2:
            if (entries := _as_coo(A)).shape != self.shape:
                raise PatternError(f"the matrix has the shape {entries.shape}, but the first one had {self.shape}")
            keys, given = self._keys_of(entries)[entries.data != 0], entries.data[entries.data != 0]
            slots = self._keys.searchsorted(keys)
            if len(strays := keys[np.append(self._keys, -1)[slots] != keys]):
                raise PatternError(f"entry {divmod(int(strays[0]), self.shape[1])} lies outside the first pattern")
        elif (given := numeric_array(A, "the values")).shape == self._slots.shape:
            slots = self._slots
        else:
            raise InputError(f"expected {len(self._slots)} values, one for each stored entry, but got {given.size}")
        real = np.bincount(slots, given.real, len(self._keys)).astype(float, copy=False)
        return real + 1j * np.bincount(slots, given.imag, len(self._keys)) if given.dtype.kind == "c" else real


def _as_coo(A: MatrixLike) -> sp.coo_array:
    matrix = A if is_sparse(A) else numeric_array(A, "the matrix")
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
