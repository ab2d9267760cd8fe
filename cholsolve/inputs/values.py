"""Taking in one step's values, or its matrix."""

import numpy as np
import scipy.sparse as sp

from cholsolve.errors import InputError, Message, PatternError
from cholsolve.inputs.arrays import is_sparse, numeric_array, read_only
from cholsolve.inputs.asymmetry import asymmetry_error
from cholsolve.inputs.canonical import CanonicalPattern
from cholsolve.inputs.entry_map import EntryMap, map_entries
from cholsolve.inputs.pattern import Pattern, checked_copy, split_matrix
from cholsolve.inputs.symmetry import SymmetryCheck, add_into_slots, first_asymmetry, is_finite
from cholsolve.records import COMPLEX_SYMMETRIC, DEFINITE, NONE, Dtype, Floats, Ints, MatrixLike

# How far an entry may be from its mirror image, relative to the scale that `first_asymmetry` gives it.
DOUBLE_TOLERANCE, SINGLE_TOLERANCE = 1e-12, 1e-5
REORDERED = (
    "the analysed matrix has been reordered in place since, as SciPy does in operations such as abs(A).max(), so "
    "values taken from it no longer line up: pass the matrix itself, or call A.sum_duplicates() before analysing it"
)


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

    def __init__(self, analysed: CanonicalPattern, dtype: Dtype, check: bool | float, threads: int, form: int) -> None:
        self._hermitian, self._is_definite = form != COMPLEX_SYMMETRIC, form == DEFINITE
        self._analysed, self._dtype = analysed, dtype
        self._double = np.result_type(dtype, np.float64)
        self._check = None if check is False else SymmetryCheck(analysed.symmetry, threads, self._hermitian)
        self._tolerance = None if isinstance(check, bool) else check
        self._other_map: EntryMap | None = None
        self._buffers: dict[str, Floats] = {}

    def read(self, A: MatrixLike, row_shifts: Floats | None = None) -> tuple[Floats, bool]:
        """Returns the canonical values in double precision, and whether they are A's and not its transpose's."""
        pattern, given = split_step(A)
        matrix = self._analysed.matrix_sorted_since() if pattern is None else None
        if matrix is not None and given is matrix.data:  # its own indices say how these values lie now
            pattern = split_matrix(matrix)[0]
        try:
            return self.read_mapped(None if pattern is None else self.map_for(pattern), given, row_shifts)
        except InputError as error:
            if pattern is None and matrix is not None and not self._is_as_analysed(split_matrix(matrix)[0]):
                error.args = (f"{REORDERED}. In the analysed order, {Message.of(error).cause}",)
            raise

    def read_mapped(self, entry_map: EntryMap | None, given: Floats, row_shifts: Floats | None) -> tuple[Floats, bool]:
        """`read`, for the values of a matrix whose map is known. None stands for the analysed one's."""
        values, by_rows = self._checked_values(entry_map, given)
        if row_shifts is not None:
            values = self._shifted(values, row_shifts)
        if self._dtype != self._double and self._is_definite:
            self._check_range(values[self._analysed.symmetry.diagonal].real)
        return values, by_rows

    def _checked_values(self, own_map: EntryMap | None, given: Floats) -> tuple[Floats, bool]:
        entry_map = own_map or self._analysed.entry_map
        if given.shape != (entry_map.size,):
            raise InputError(
                f"expected {entry_map.size} values, one for each stored entry of the "
                f"{'analysed matrix, lined up with its data' if own_map is None else 'matrix'}, but got {given.size}"
            )
        if entry_map.strays is not None:
            _refuse_strays(self._analysed.pattern_of(entry_map), entry_map.strays, given)
        values = self._canonical(entry_map, self._as_double(given))
        by_rows = entry_map.slots is not None or entry_map.format == "csr"
        usual = SINGLE_TOLERANCE if given.dtype.char in "efF" else DOUBLE_TOLERANCE
        tolerance = usual if self._tolerance is None else self._tolerance
        if self._check is None or not self._check.passes(values, tolerance):
            self._refuse_non_finite(values, by_rows)
            if self._check is not None:
                self._refuse_asymmetry(values, by_rows, tolerance)
        return values, by_rows

    def _is_as_analysed(self, pattern: Pattern) -> bool:
        return self._analysed.entry_map.is_for(pattern, self._analysed.symmetry.indptr)

    def _shifted(self, values: Floats, row_shifts: Floats) -> Floats:
        shifted = self._buffer("shifted", len(values))
        shifted[:] = values
        shifted[self._analysed.symmetry.diagonal] += row_shifts
        return read_only(shifted)

    def map_for(self, pattern: Pattern) -> EntryMap:
        analysed = self._analysed
        for known in (analysed.entry_map, self._other_map):
            if known is not None and known.is_for(pattern, analysed.symmetry.indptr):
                return known
        if pattern.n != analysed.n:
            raise PatternError(
                f"the matrix has {pattern.n} rows, but the analysed one has {analysed.n}: analyse it anew"
            )
        self._other_map = map_entries(checked_copy(pattern), analysed.triangle, analysed.graph)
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
        return read_only(given)  # so that one compiled kernel serves writable and read-only arrays

    def _buffer(self, name: str, size: int) -> Floats:
        if name not in self._buffers or len(self._buffers[name]) != size:
            self._buffers[name] = np.empty(size, self._double)
        return self._buffers[name]

    def _canonical(self, entry_map: EntryMap, values: Floats) -> Floats:
        if entry_map.slots is None:
            return values
        sums = self._buffer("sums", int(self._analysed.symmetry.indptr[-1]))
        sums.fill(0)
        add_into_slots(values, entry_map.slots, False, sums)
        if entry_map.mirror_slots is not None:
            add_into_slots(values, entry_map.mirror_slots, self._hermitian, sums)
        return read_only(sums)

    def _refuse_non_finite(self, values: Floats, by_rows: bool) -> None:
        if is_finite(values):
            return
        places = np.flatnonzero(~np.isfinite(values))
        # The entry named must be one that the caller stored.
        place = int(places[-1 if self._analysed.triangle == "lower" else 0])
        position = self._analysed.position_of(place)[:: 1 if by_rows else -1]
        raise InputError(f"entry {position} is {values[place]}: every value must be finite, not NaN or Inf")

    def _refuse_asymmetry(self, values: Floats, by_rows: bool, tolerance: float) -> None:
        graph = self._analysed.graph
        place, gap = first_asymmetry(self._analysed.symmetry, graph, values, tolerance, self._hermitian)
        if place != NONE:
            matrix = sp.csr_array((values, graph.indices, graph.indptr), shape=(self._analysed.n,) * 2)
            raise asymmetry_error(
                matrix if by_rows else matrix.T.tocsr(), *self._analysed.position_of(place), gap, self._hermitian
            )

    def _check_range(self, diagonal: Floats) -> None:
        """In a positive definite matrix, the diagonal sets the scale of everything."""
        limits = np.finfo(self._dtype)
        if len(bad := np.flatnonzero((diagonal > limits.max) | ((diagonal < limits.tiny) & (diagonal > 0)))):
            raise InputError(
                f"entry ({bad[0]}, {bad[0]}) is {diagonal[bad[0]]:.3g}, outside the range of {self._dtype}: "
                "scale the matrix, or factor it in double precision"
            )


def _refuse_strays(pattern: Pattern, strays: Ints, values: Floats) -> None:
    if len(nonzero := strays[values[strays] != 0]):
        i, j = (indices[nonzero[0]] for indices in pattern.coordinates())
        raise PatternError(
            f"entry ({i}, {j}) is {values[nonzero[0]]}, but lies outside the analysed pattern: analyse the new matrix, "
            "or analyse once with explicit zeros wherever an entry may appear"
        )
