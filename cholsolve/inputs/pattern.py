"""A matrix's sparsity pattern, exactly as the caller stores it."""

from typing import NamedTuple

import numpy as np

from cholsolve.errors import InputError, Message, MissingDiagonalError, NotSymmetricError, PatternError, Remedy
from cholsolve.inputs.arrays import as_scipy, is_sparse, numeric_array
from cholsolve.records import Flags, Floats, Ints, MatrixLike
from cholsolve.symbolic.indexing import owners

LARGEST = 2**30  # rows are 32-bit, and a solve's work vector is somewhat longer than n
ANY_MATRIX = Remedy("To solve with it as it stands, use {}", form="auto")
SAMPLE = 4096  # entries, which show of most matrices that both triangles are stored


class Pattern(NamedTuple):
    format: str  # "csr", "csc" or "coo"
    n: int
    outer: Ints  # indptr, or COO's rows
    inner: Ints  # indices, or COO's columns

    def equals(self, other: "Pattern") -> bool:
        return (
            self[:2] == other[:2]
            and np.array_equal(self.outer, other.outer)
            and np.array_equal(self.inner, other.inner)
        )

    def copy(self) -> "Pattern":
        return self._replace(outer=self.outer.copy(), inner=self.inner.copy())

    def coordinates(self) -> tuple[Ints, Ints]:
        """The row and the column of every stored entry."""
        if self.format == "coo":
            return self.outer, self.inner
        major = owners(np.diff(self.outer))
        return (major, self.inner) if self.format == "csr" else (self.inner, major)


def split_matrix(given: MatrixLike) -> tuple[Pattern, Floats]:
    """The caller's own index arrays and values, not yet checked. Other formats and dense arrays become COO."""
    name = "the matrix (a SciPy sparse matrix or a dense array)"
    matrix = as_scipy(given, "the matrix") if is_sparse(given) else numeric_array(given, name)
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"the matrix must be square, but its shape is {matrix.shape}")
    n = int(matrix.shape[0])
    if isinstance(matrix, np.ndarray):
        rows, columns = np.nonzero(matrix)
        return Pattern("coo", n, rows, columns), matrix[rows, columns]
    if matrix.format in ("csr", "csc"):
        return Pattern(matrix.format, n, matrix.indptr, matrix.indices), matrix.data
    if matrix.format != "coo":
        try:
            matrix = matrix.tocoo()
        except ValueError as error:
            raise PatternError(f"the {matrix.format} matrix is broken: {error}") from None
    return Pattern("coo", n, matrix.row, matrix.col), matrix.data


def checked_copy(pattern: Pattern) -> Pattern:
    """A private copy that kernels can index with."""
    n, is_compressed = pattern.n, pattern.format != "coo"
    if n > LARGEST:
        raise InputError(f"the matrix has {n:,} rows, and at most {LARGEST:,} are supported")
    outer, inner = np.asarray(pattern.outer), np.asarray(pattern.inner)
    if any(array.ndim != 1 or array.dtype.kind not in "iu" for array in (outer, inner)):
        raise PatternError("the matrix's index arrays must be 1-D arrays of integers")
    if is_compressed:
        _check_indptr(outer, n, len(inner))
    elif len(outer) != len(inner):
        raise PatternError(f"the matrix lists {len(outer)} rows but {len(inner)} columns")
    else:
        _check_range(outer, n, "row")
    _check_range(inner, n, "row" if pattern.format == "csc" else "column")
    return Pattern(pattern.format, n, outer.astype(np.int64 if is_compressed else np.int32), inner.astype(np.int32))


def entries_used(rows: Ints, columns: Ints, triangle: str) -> Flags:
    return rows >= columns if triangle == "lower" else rows <= columns


def has_one_side(rows: Ints, columns: Ints, triangle: str | None, is_allowed: bool) -> bool:
    """Whether the entries all lie in one triangle, which is not the one to read. Raises unless that is allowed."""
    if (rows[:SAMPLE] > columns[:SAMPLE]).any() and (rows[:SAMPLE] < columns[:SAMPLE]).any():
        return False
    sides = {"lower": rows > columns, "upper": rows < columns}
    stored = [side for side, entries in sides.items() if entries.any()]
    if len(stored) != 1 or stored[0] == triangle:
        return False
    if is_allowed:
        return True
    rows, columns = rows[sides[stored[0]]], columns[sides[stored[0]]]
    remedies = one_sided_remedies(stored[0], None if np.isin(columns, rows).any() else columns[0])
    raise NotSymmetricError(Message(f"only the {stored[0]} triangle of the matrix is stored", *remedies, ANY_MATRIX))


def one_sided_remedies(side: str, lone_row: int | None) -> list[Remedy]:
    """Dirichlet rows, which hold only their diagonal entries, can also leave one triangle empty."""
    mirror = Remedy("If that triangle stands for both, use {}", triangle=side)
    return [mirror] if lone_row is None else [dirichlet_remedy(lone_row), mirror]


def dirichlet_remedy(row: int) -> Remedy:
    return Remedy(
        f"Row {row} holds only its diagonal entry. "
        "For a Dirichlet condition, clear the column too, and move its terms to the right-hand side"
    )


def missing_diagonal(n: int, rows: Ints, columns: Ints) -> int | None:
    """The first row that stores no diagonal entry."""
    stored = rows[rows == columns]
    seen = np.zeros(min(n, len(stored) + 1), bool)  # a huge shape with few entries must not cost memory
    seen[stored[stored < len(seen)]] = True
    return None if seen.all() else int(seen.argmin())


def no_diagonal(row: int) -> MissingDiagonalError:
    message = Message(
        f"the diagonal entry ({row}, {row}) is missing, so the matrix is not positive definite",
        Remedy("store it, as an explicit zero if a later step fills it"),
        Remedy("Or give {} a shift", call="cholesky"),
        Remedy("An indefinite matrix needs {}", definite=False),
    )
    return MissingDiagonalError(message, row)


def _check_indptr(indptr: Ints, n: int, stored: int) -> None:
    if len(indptr) != n + 1:
        raise PatternError(f"indptr has {len(indptr)} entries, but a matrix of {n} rows needs {n + 1}")
    if indptr[0] != 0 or indptr[-1] != stored:
        raise PatternError(
            f"indptr must run from 0 to {stored}, the number of indices, not from {indptr[0]} to {indptr[-1]}"
        )
    if len(falls := np.flatnonzero(indptr[1:] < indptr[:-1])):
        i = falls[0]
        raise PatternError(
            f"indptr must never decrease, but indptr[{i}] is {indptr[i]} and the next is {indptr[i + 1]}"
        )


def _check_range(indices: Ints, n: int, kind: str) -> None:
    if len(indices) and (indices.min() < 0 or indices.max() >= n):
        entry = np.flatnonzero((indices < 0) | (indices >= n))[0]
        raise PatternError(f"stored entry {entry} has the {kind} index {indices[entry]}, out of the range 0..{n - 1}")
