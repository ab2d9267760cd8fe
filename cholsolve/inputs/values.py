"""Taking in one step's values, or its matrix."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cholsolve.errors import InputError, NotSymmetricError, PatternError
from cholsolve.inputs.arrays import numeric_array, read_only
from cholsolve.inputs.entry_map import EntryMap, map_entries
from cholsolve.inputs.pattern import Pattern, checked_copy, split_matrix
from cholsolve.numeric.screen import first_offender, is_finite, is_plainly_symmetric, sum_into_slots
from cholsolve.records import NONE, Floats, Ints
from cholsolve.structure import Structure

# How far an entry may be from its mirror image, relative to sqrt(a_ii a_jj).
DOUBLE_TOLERANCE, SINGLE_TOLERANCE = 1e-12, 1e-5


def split_step(given: Any) -> tuple[Pattern | None, Floats]:
    """The pattern, if `given` is a matrix, and the values."""
    if type(given) is np.ndarray or not sp.issparse(given):
        given = numeric_array(given, "the matrix or its values")
        if given.ndim == 1:
            return None, given
        if given.ndim != 2 or given.shape[0] != given.shape[1]:
            raise InputError(f"expected a square matrix or a 1-D array of values, but got the shape {given.shape}")
    pattern, values = split_matrix(given)
    return pattern, numeric_array(values, "the matrix")


class ValueReader:
    """Checks the values for one factor, without changing it. Keeps its buffers from step to step."""

    def __init__(self, structure: Structure, dtype: np.dtype[Any], check: bool, threads: int) -> None:
        self._structure, self._dtype, self._check, self._threads = structure, dtype, check, threads
        self._double = np.result_type(dtype, np.float64)
        self._other_map: EntryMap | None = None
        self._buffers: dict[str, Floats] = {}

    def read(self, pattern: Pattern | None, given: Floats) -> tuple[Floats, Ints]:
        """Returns values in double precision, and where in them each entry of the lower triangle is."""
        entry_map = self._structure.entry_map if pattern is None else self._map_for(pattern)
        if given.shape != entry_map.pattern.inner.shape:
            raise InputError(
                f"expected {len(entry_map.pattern.inner)} values, one for each stored entry of the "
                f"{'analysed matrix, lined up with its data' if pattern is None else 'matrix'}, but got {given.size}"
            )
        if len(entry_map.strays):
            _refuse_strays(entry_map, given)
        values = self._as_double(given)
        if entry_map.slots is not None:
            sums = self._buffer("sums", 2 * len(entry_map.sources))
            sum_into_slots(values, entry_map.slots, self._structure.triangle is not None, sums)
            values = read_only(sums)
        if self._check:
            tolerance = SINGLE_TOLERANCE if given.dtype.char in "efF" else DOUBLE_TOLERANCE
            if not is_plainly_symmetric(values, entry_map.sources, entry_map.mirrors, tolerance, self._threads):
                self._look_closer(entry_map, values, tolerance)
        elif not is_finite(values):
            self._refuse_non_finite(entry_map, values)
        if self._dtype != self._double:
            self._check_range(values, entry_map.sources)
        return values, entry_map.sources

    def _map_for(self, pattern: Pattern) -> EntryMap:
        structure = self._structure
        for known in (structure.entry_map, self._other_map):
            if known is not None and known.pattern.equals(pattern):
                return known
        if pattern.n != structure.n:
            raise PatternError(
                f"the matrix has {pattern.n} rows, but the analysed one has {structure.n}: analyse it anew"
            )
        self._other_map = map_entries(checked_copy(pattern), structure.triangle, structure.perm, structure.lower)
        return self._other_map

    def _as_double(self, given: Floats) -> Floats:
        if given.dtype != self._double or not (given.flags.c_contiguous and given.flags.aligned):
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

    def _look_closer(self, entry_map: EntryMap, values: Floats, tolerance: float) -> None:
        k = first_offender(values, entry_map.sources, entry_map.mirrors, tolerance, self._structure.lower)
        if k == NONE:
            return
        if not is_finite(values):
            self._refuse_non_finite(entry_map, values)
        i, j = self._structure.position_of(k)
        entry, mirror = values[entry_map.sources[k]], values[entry_map.mirrors[k]]
        if i == j:
            raise NotSymmetricError(f"the matrix is not Hermitian: the diagonal entry ({i}, {i}) is {entry}, not real")
        raise NotSymmetricError(
            f"the matrix is not {'Hermitian' if values.dtype.kind == 'c' else 'symmetric'}: entry ({i}, {j}) is {entry} "
            f"but entry ({j}, {i}) is {mirror}. Fix the assembly (apply boundary conditions to columns as well as rows), "
            "or analyse with triangle='lower' or 'upper' to use one triangle alone"
        )

    def _refuse_non_finite(self, entry_map: EntryMap, values: Floats) -> None:
        for places, step in ((entry_map.sources, 1), (entry_map.mirrors, -1)):
            if len(bad := np.flatnonzero(~np.isfinite(values[places]))):
                position = self._structure.position_of(bad[0])[::step]
                raise InputError(
                    f"entry {position} is {values[places[bad[0]]]}: every value must be finite, not NaN or Inf"
                )

    def _check_range(self, values: Floats, sources: Ints) -> None:
        """In a positive definite matrix, the diagonal sets the scale of everything."""
        first_entries, limits = self._structure.diagonal[:-1], np.finfo(self._dtype)
        diagonal = values[sources[first_entries]].real
        if len(bad := np.flatnonzero((diagonal > limits.max) | ((diagonal < limits.tiny) & (diagonal > 0)))):
            raise InputError(
                f"entry {self._structure.position_of(first_entries[bad[0]])} is {diagonal[bad[0]]:.3g}, outside the "
                f"range of {self._dtype}: scale the matrix, or factor it in double precision"
            )


def _refuse_strays(entry_map: EntryMap, values: Floats) -> None:
    if len(nonzero := entry_map.strays[values[entry_map.strays] != 0]):
        i, j = (indices[nonzero[0]] for indices in entry_map.pattern.coordinates())
        raise PatternError(
            f"entry ({i}, {j}) is {values[nonzero[0]]}, but lies outside the analysed pattern: analyse the new matrix, "
            "or analyse once with explicit zeros wherever an entry may appear"
        )
