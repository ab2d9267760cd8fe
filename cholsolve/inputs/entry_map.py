"""The map from a matrix's stored entries to the canonical form: symmetric CSR, sorted and without duplicates."""

from typing import NamedTuple

import numpy as np

from cholsolve.inputs.pattern import Pattern, entries_used, require_diagonal
from cholsolve.records import NONE, Graph, Ints, Symmetry
from cholsolve.symbolic.entries import find_slots, find_symmetry
from cholsolve.symbolic.graph import adjacency


class EntryMap(NamedTuple):
    """Without `slots`, the values are canonical as they stand, or for CSC their transpose is."""

    pattern: Pattern
    slots: Ints | None = None  # where each value is added, or NONE
    mirror_slots: Ints | None = None  # where its conjugate is added too, if only one triangle is read
    strays: Ints | None = None  # the entries outside the analysed pattern, which must be zero


def canonical_form(pattern: Pattern, triangle: str | None) -> tuple[Symmetry, EntryMap]:
    if (
        pattern.format != "coo"
        and triangle is None
        and (symmetry := find_symmetry(Graph(pattern.outer, pattern.inner)))
    ):
        return symmetry, EntryMap(pattern)
    rows, columns = pattern.coordinates()
    require_diagonal(pattern.n, rows, columns)
    if (used := entries_used(rows, columns, triangle)) is not None:
        rows, columns = rows[used], columns[used]
    symmetry = find_symmetry(adjacency(pattern.n, rows, columns))
    assert symmetry is not None
    return symmetry, map_entries(pattern, triangle, symmetry.graph)


def map_entries(pattern: Pattern, triangle: str | None, graph: Graph) -> EntryMap:
    if triangle is None and pattern.equals(Pattern(pattern.format, pattern.n, *graph)) and pattern.format != "coo":
        return EntryMap(pattern)
    rows, columns = pattern.coordinates()
    slots, mirror_slots = find_slots(graph, rows, columns), None
    is_stray = slots == NONE
    if (used := entries_used(rows, columns, triangle)) is not None:
        is_stray &= used
        slots[~used] = NONE
    if triangle is not None:
        mirror_slots = find_slots(graph, columns, rows)
        mirror_slots[(slots == NONE) | (rows == columns)] = NONE
    return EntryMap(pattern, slots, mirror_slots, np.flatnonzero(is_stray) if is_stray.any() else None)
