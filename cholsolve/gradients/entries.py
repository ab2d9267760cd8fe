"""The matrix as a linear function of the caller's values, and that function's adjoint."""

import numpy as np
import scipy.sparse as sp

from cholsolve.inputs.canonical import CanonicalPattern
from cholsolve.inputs.pattern import entries_used
from cholsolve.records import Floats, Ints
from cholsolve.runtime.jit import inlined, kernel

IGNORED, PLAIN, MIRRORED = range(3)  # a value's role. Only `triangle=` gives it the first or the last


class Entries:
    """A gradient g is that of a real loss, which changes by Re(g^H dv)."""

    def __init__(self, pattern: CanonicalPattern, is_hermitian: bool) -> None:
        rows, columns = pattern.pattern_of(pattern.entry_map).coordinates()
        self.rows, self.columns = rows.astype(np.int32, copy=False), columns.astype(np.int32, copy=False)
        self.n, self.is_hermitian, self.roles = pattern.n, is_hermitian, np.full(len(rows), PLAIN, np.int8)
        if pattern.triangle is not None:
            self.roles[rows != columns] = MIRRORED
            self.roles[~entries_used(rows, columns, pattern.triangle)] = IGNORED
        self.used, self.mirrored = (
            np.flatnonzero(self.roles) if pattern.triangle else slice(None),
            np.flatnonzero(self.roles == MIRRORED),
        )
        # As in LAPACK, a Hermitian triangle's diagonal counts by its real part. So no gradient leads off the real axis.
        self.real = np.flatnonzero((rows == columns) & (pattern.triangle is not None and is_hermitian))

    def __len__(self) -> int:
        return len(self.rows)

    def as_counted(self, values: Floats) -> Floats:
        if values.dtype.kind == "c" and len(self.real):
            (values := values.copy()).imag[self.real] = 0
        return values

    def coordinates(self) -> tuple[Ints, Ints]:
        """Of the values that are used, and then of their mirror images."""
        rows, columns, used, mirrored = self.rows, self.columns, self.used, self.mirrored
        return np.append(rows[used], columns[mirrored]), np.append(columns[used], rows[mirrored])

    def matrix(self, values: Floats) -> sp.coo_array:
        """Its entries are in that order."""
        data = np.append(self.as_counted(values)[self.used], self._as_mirrored(values[self.mirrored]))
        return sp.coo_array((data, self.coordinates()), shape=(self.n, self.n))

    def outer(self, left: Floats, right: Floats) -> Floats:
        """The values' gradient, if the matrix's is left right^H. It takes one pass."""
        dtype = np.result_type(left, right, float)
        if not left.size:
            return np.zeros(len(self), dtype)
        vectors = tuple(np.require(each, dtype, ["C", "W"]).reshape(-1) for each in (left, right))
        gradient = np.empty(len(self), dtype)
        _sample_outer((self.rows, self.columns, self.roles), vectors, left.shape[1], self.is_hermitian, gradient)
        return self.as_counted(gradient)

    def sampled(self, matrix: sp.csr_array) -> Floats:
        """The values' gradient, if the matrix's is this."""
        gradient = np.zeros(len(self), matrix.dtype)
        if len(self):
            own, mirrors = np.split(matrix[self.coordinates()], [len(gradient[self.used])])
            gradient[self.used] = own
            gradient[self.mirrored] += self._as_mirrored(mirrors)
        return self.as_counted(gradient)

    def _as_mirrored(self, values: Floats) -> Floats:
        return values.conj() if self.is_hermitian else values


@kernel
def _sample_outer(
    entries: tuple[Ints, Ints, Ints], vectors: tuple[Floats, ...], width: int, is_hermitian: bool, gradient: Floats
) -> None:
    """The vectors are stored row by row."""
    (rows, columns, roles), (left, right) = entries, vectors
    for at in range(len(gradient)):
        i, j = rows[at], columns[at]
        total = _row_product(left, right, i, j, width)
        if roles[at] == MIRRORED:
            mirror = _row_product(left, right, j, i, width)
            total += mirror.conjugate() if is_hermitian else mirror
        gradient[at] = 0 if roles[at] == IGNORED else total


@inlined
def _row_product(left: Floats, right: Floats, i: int, j: int, width: int) -> complex:
    total = left[np.uint64(i * width)] * right[np.uint64(j * width)].conjugate()
    for k in range(1, width):
        total += left[np.uint64(i * width + k)] * right[np.uint64(j * width + k)].conjugate()
    return total
