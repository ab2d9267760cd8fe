"""Noticing that a caller's sparse matrix has been rearranged in place, as SciPy does unasked in many operations."""

import weakref

import numpy as np
import scipy.sparse as sp

from cholsolve.inputs.fingerprint import fingerprint
from cholsolve.records import Ints, Sparse


class StorageOrder:
    """The order in which a SciPy matrix stores its entries now. It does not keep the matrix alive."""

    def __init__(self, matrix: Sparse) -> None:
        self._matrix = weakref.ref(matrix) if sp.issparse(matrix) else None
        indices = _index_arrays(matrix)
        self._fingerprints = [*map(fingerprint, indices)]
        self._count = matrix.nnz if indices else 0
        # A transpose is gone at once, but its indices are sorted along with the matrix that it shares them with.
        is_unsorted = indices and matrix.format != "coo" and not matrix.has_canonical_format
        self._unsorted = indices if is_unsorted else []

    def owner_of(self, values: object) -> Sparse | None:
        """The matrix, if `values` is its `data` and no longer in this order, or not a flat list."""
        matrix = self._matrix() if self._matrix else None
        if matrix is None or not isinstance(values, np.ndarray) or values is not getattr(matrix, "data", None):
            return None
        return None if (indices := _index_arrays(matrix)) and self._fits(indices) else matrix

    def is_rearranged(self) -> bool:
        """Whether the matrix has as many entries as it had, but in another order or at other places."""
        if self._matrix and (matrix := self._matrix()) is not None:
            return matrix.nnz == self._count and not self._fits(_index_arrays(matrix))
        return bool(self._unsorted) and self._unsorted[0][-1] == self._count and not self._fits(self._unsorted)

    def _fits(self, indices: list[Ints]) -> bool:
        return [*map(fingerprint, indices)] == self._fingerprints


def _index_arrays(matrix: Sparse) -> list[Ints]:
    layout = getattr(matrix, "format", None)
    if layout == "coo":
        return [matrix.row, matrix.col]
    return [matrix.indptr, matrix.indices] if layout in ("csr", "csc") else []
