"""The map from a matrix's stored entries to the canonical form: symmetric CSR, sorted and without duplicates."""

from typing import NamedTuple

import numpy as np

from cholsolve.inputs.fingerprint import fingerprint
from cholsolve.inputs.pattern import Pattern, entries_used
from cholsolve.records import NONE, Floats, Graph, Ints
from cholsolve.runtime.jit import kernel
from cholsolve.symbolic.entries import find_slots


class EntryMap(NamedTuple):
    """Without `slots`, the values are canonical as they stand, or for CSC their transpose is."""

    format: str
    size: int
    pattern: Pattern | int  # of the canonical one, only the fingerprint of its indices is kept
    slots: Ints | None = None  # where each value is added, or NONE
    mirror_slots: Ints | None = None  # where its conjugate is added too, if only one triangle is read
    strays: Ints | None = None  # the entries outside the analysed pattern, which must be zero

    def is_for(self, pattern: Pattern, canonical_indptr: Ints) -> bool:
        """`pattern` may be unchecked."""
        if isinstance(self.pattern, Pattern):
            return self.pattern.equals(pattern)
        indices = np.asarray(pattern.inner)
        return (
            (pattern.format, indices.shape) == (self.format, (self.size,))
            and indices.dtype.kind in "iu"
            and np.array_equal(pattern.outer, canonical_indptr)
            and fingerprint(indices) == self.pattern
        )

    def summed(self, given: Floats, hermitian: bool, sums: Floats) -> Floats:
        """The canonical values, in the room that `sums` offers."""
        assert self.slots is not None
        sums.fill(0)
        _add_into_slots(given, self.slots, False, sums)
        if self.mirror_slots is not None:
            _add_into_slots(given, self.mirror_slots, hermitian, sums)
        return sums


@kernel
def _add_into_slots(values: Floats, slots: Ints, conjugate: bool, sums: Floats) -> None:
    for entry in range(len(values)):
        if slots[entry] != NONE:
            sums[np.uint64(slots[entry])] += values[entry].conjugate() if conjugate else values[entry]


def map_entries(pattern: Pattern, coordinates: tuple[Ints, Ints], triangle: str | None, graph: Graph) -> EntryMap:
    if triangle is None and pattern.equals(Pattern(pattern.format, pattern.n, *graph)) and pattern.format != "coo":
        return identity_map(pattern)
    rows, columns = coordinates
    slots, mirror_slots = find_slots(graph, rows, columns), None
    is_stray = slots == NONE
    if triangle is not None:
        is_stray &= (used := entries_used(rows, columns, triangle))
        slots[~used] = NONE
        mirror_slots = find_slots(graph, columns, rows)
        mirror_slots[(slots == NONE) | (rows == columns)] = NONE
    strays = np.flatnonzero(is_stray) if is_stray.any() else None
    return EntryMap(pattern.format, len(slots), pattern, slots, mirror_slots, strays)


def identity_map(pattern: Pattern) -> EntryMap:
    return EntryMap(pattern.format, len(pattern.inner), fingerprint(pattern.inner))
