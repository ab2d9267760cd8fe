"""Taking in one step's values, or its matrix."""

import numpy as np

from cholsolve.errors import InputError, Message, PatternError
from cholsolve.inputs.arrays import is_sparse, numeric_array
from cholsolve.inputs.canonical import CanonicalPattern
from cholsolve.inputs.checks import ValueCheck, require_range
from cholsolve.inputs.entry_map import EntryMap, map_entries
from cholsolve.inputs.pattern import Pattern, checked_copy, has_one_side, split_matrix
from cholsolve.inputs.rows import Rows
from cholsolve.records import COMPLEX_SYMMETRIC, DEFINITE, UNSYMMETRIC, Dtype, Floats, Ints, MatrixLike, Sparse, Values

REORDERED = (
    "the analysed matrix has been reordered in place since, as SciPy does in operations such as abs(A).max(), so "
    "values taken from it no longer line up: pass the matrix itself, or call A.sum_duplicates() before analysing it"
)


def refuse_reordered(analysed: CanonicalPattern) -> None:
    """Bare values could be in either order, if SciPy has sorted the analysed matrix without changing its size."""
    matrix = analysed.matrix_sorted_since()
    if matrix is not None and matrix.data.size == analysed.entry_map.size and not _is_as_analysed(matrix, analysed):
        raise InputError(REORDERED)


def _is_as_analysed(matrix: Sparse, analysed: CanonicalPattern) -> bool:
    return analysed.entry_map.is_for(split_matrix(matrix)[0], analysed.symmetry.indptr)


def split_step(given: MatrixLike) -> tuple[Pattern | None, Floats]:
    """The pattern, if `given` is a matrix, and the values."""
    if not is_sparse(given):
        given = numeric_array(given, "the matrix or its values")
        if given.ndim == 1:
            return None, given
        if given.ndim != 2 or given.shape[0] != given.shape[1]:
            raise InputError(f"expected a square matrix or a 1-D array of values, but got the shape {given.shape}")
    pattern, values = split_matrix(given)
    return pattern, numeric_array(values, "the matrix")


class ValueReader:
    """Checks the values for one factor, without changing it. Keeps its buffers from step to step."""

    def __init__(
        self, analysed: CanonicalPattern, dtype: Dtype, check: bool | float, threads: int, product: int | None
    ) -> None:
        """With no `product`, the form has yet to be chosen, and checks the values itself."""
        self._is_unsymmetric = product in (None, UNSYMMETRIC)
        self._hermitian, self._is_definite = product != COMPLEX_SYMMETRIC, product == DEFINITE
        self._analysed, self._dtype = analysed, dtype
        self._double = np.result_type(dtype, np.float64)
        self._check = None if product is None else ValueCheck(Rows(analysed), product != UNSYMMETRIC and check, threads)
        self._other_map: EntryMap | None = None
        self._buffers: dict[str, Floats] = {}

    def read(self, A: MatrixLike, shift: float | Floats = 0.0) -> Values:
        pattern, given = split_step(A)
        matrix = self._analysed.matrix_sorted_since() if pattern is None else None
        if matrix is not None and given is matrix.data:  # its own indices say how these values lie now
            pattern = split_matrix(matrix)[0]
        elif matrix is not None and self._is_unsymmetric:  # no test of symmetry would notice
            refuse_reordered(self._analysed)
        try:
            return self.read_mapped(None if pattern is None else self.map_for(pattern), given, shift)
        except InputError as error:
            if pattern is None and matrix is not None and not _is_as_analysed(matrix, self._analysed):
                error.args = (f"{REORDERED}. In the analysed order, {Message.of(error).cause}",)
            raise

    def read_mapped(self, own_map: EntryMap | None, given: Floats, shift: float | Floats) -> Values:
        """`read`, for the values of a matrix whose map is known. None stands for the analysed one's."""
        entry_map, (indptr, diagonal, _) = own_map or self._analysed.entry_map, self._analysed.symmetry
        if given.shape != (entry_map.size,):
            raise InputError(
                f"expected {entry_map.size} values, one for each stored entry of the "
                f"{'analysed matrix, lined up with its data' if own_map is None else 'matrix'}, but got {given.size}"
            )
        if entry_map.strays is not None:
            _refuse_strays(self._analysed.pattern_of(entry_map), entry_map.strays, given)
        values, by_rows = self._as_double(given), entry_map.slots is not None or entry_map.format == "csr"
        if entry_map.slots is not None:
            values = entry_map.summed(values, self._hermitian, self._buffer("sums", indptr.item(-1)))
        if self._check is not None:
            self._check.require(values, given.dtype, self._hermitian, by_rows)
        if not isinstance(shift, float):
            (shifted := self._buffer("shifted", len(values)))[:] = values
            shifted[diagonal] += shift
            values, shift = shifted, 0.0
        if self._dtype != self._double and self._is_definite:
            require_range(values[diagonal].real, self._dtype)
        return Values(values, by_rows, shift)

    def map_for(self, pattern: Pattern) -> EntryMap:
        analysed = self._analysed
        for known in (analysed.entry_map, self._other_map):
            if known is not None and known.is_for(pattern, analysed.symmetry.indptr):
                return known
        if pattern.n != analysed.n:
            raise PatternError(
                f"the matrix has {pattern.n} rows, but the analysed one has {analysed.n}: analyse it anew"
            )
        coordinates = (pattern := checked_copy(pattern)).coordinates()
        has_one_side(
            *coordinates,
            analysed.triangle,
            analysed.is_one_sided or (self._is_unsymmetric and not analysed.triangle),
        )
        self._other_map = map_entries(pattern, coordinates, analysed.triangle, analysed.graph)
        return self._other_map

    def _as_double(self, given: Floats) -> Floats:
        if given.dtype != self._double or not ((flags := given.flags).c_contiguous and flags.aligned):
            if given.dtype.kind == "c" and self._double.kind != "c":
                raise InputError(
                    f"the values are complex, but the factor is {self._dtype}: factor with a complex dtype"
                )
            converted = self._buffer("converted", len(given))
            converted[:] = given
            given = converted
        return given

    def _buffer(self, name: str, size: int) -> Floats:
        if name not in self._buffers or len(self._buffers[name]) != size:
            self._buffers[name] = np.empty(size, self._double)
        return self._buffers[name]


def _refuse_strays(pattern: Pattern, strays: Ints, values: Floats) -> None:
    if len(nonzero := strays[values[strays] != 0]):
        i, j = (indices[nonzero[0]] for indices in pattern.coordinates())
        raise PatternError(
            f"entry ({i}, {j}) is {values[nonzero[0]]}, but lies outside the analysed pattern: analyse the new matrix, "
            "or analyse once with explicit zeros wherever an entry may appear"
        )
