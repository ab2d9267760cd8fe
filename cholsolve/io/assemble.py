"""From the entries that a file lists to a whole matrix."""

import numpy as np
import scipy.sparse as sp

from cholsolve.errors import InputError, Message, Remedy
from cholsolve.records import Floats, Ints

PATTERN_ONLY = "the file holds only a pattern, with no values to factor"
MIRRORS = {"symmetric": np.positive, "hermitian": np.conjugate, "skew-symmetric": np.negative}
ALWAYS_PLAUSIBLE = 10**7  # rows or columns
EITHER_MIRROR = "the file lists one triangle of a complex matrix, which may be Hermitian or symmetric"
SAY_WHICH_MIRROR = Remedy("say which with {}", symmetry=("hermitian", "symmetric"))
ROUNDING = 1e-12  # of a Hermitian diagonal's imaginary part, relative to its real part


def check_size(shape: tuple[int, ...], entries: int) -> None:
    if min(*shape, entries) < 0 or max(shape) > max(ALWAYS_PLAUSIBLE, 100 * entries):
        raise InputError(f"the header promises an absurd size: {shape[0]} x {shape[1]} with {entries} entries")


def values_in(columns: Floats) -> Floats:
    """From one column of real numbers, or two of real and imaginary parts."""
    return columns[:, 0] if columns.shape[1] == 1 else columns.copy().view(complex)[:, 0]


def mirror_shown(rows: Ints, columns: Ints, values: Floats) -> str | None:
    """How one triangle gives the other, if its values show that."""
    diagonal = values[rows == columns]
    if values.dtype.kind != "c" or not values[rows != columns].imag.any():
        return "symmetric"
    return "symmetric" if (abs(diagonal.imag) > ROUNDING * abs(diagonal.real)).any() else None


def mirror_for(rows: Ints, columns: Ints, values: Floats, symmetry: str | None) -> str:
    """How one triangle gives the other, by the caller's `symmetry` or else by its values."""
    if (mirror := symmetry or mirror_shown(rows, columns, values)) is None:
        raise InputError(Message(EITHER_MIRROR, SAY_WHICH_MIRROR))
    return mirror


def assemble(shape: tuple[int, int], rows: Ints, columns: Ints, values: Floats, symmetry: str) -> sp.csr_array:
    """Indices count from 1. Unless `symmetry` is "general", only one of each mirrored pair is listed."""
    check_size(shape, len(values))
    for indices, size, kind in ((rows, shape[0], "row"), (columns, shape[1], "column")):
        if len(bad := np.flatnonzero((indices < 1) | (indices > size) | (indices != np.floor(indices)))):
            raise InputError(f"entry {bad[0] + 1} has the {kind} index {indices[bad[0]]:g}, out of the range 1..{size}")
    index_type = np.int32 if max(shape) < 2**31 else np.int64
    rows, columns = rows.astype(index_type) - 1, columns.astype(index_type) - 1
    if symmetry != "general":
        if shape[0] != shape[1]:
            raise InputError(f"the header says {symmetry}, but the matrix is {shape[0]} x {shape[1]}")
        _refuse_both_triangles(rows, columns, symmetry)
        off = rows != columns
        rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
        values = np.append(values, MIRRORS[symmetry](values[off]))
    return sp.coo_array((values, (rows, columns)), shape=shape).tocsr()


def _refuse_both_triangles(rows: Ints, columns: Ints, symmetry: str) -> None:
    below, above = rows > columns, rows < columns
    if below.any() and above.any():
        pair = np.maximum(rows, columns).astype(np.int64) << 32 | np.minimum(rows, columns)
        if len(twice := np.intersect1d(pair[below], pair[above])):
            i, j = (index + 1 for index in divmod(int(twice[0]), 2**32))
            raise InputError(
                f"the header says {symmetry}, but both ({i}, {j}) and ({j}, {i}) are listed: make it general"
            )
