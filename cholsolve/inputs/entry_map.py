"""The map from a matrix's stored entries to the lower triangle of the permuted matrix."""

from typing import NamedTuple

import numpy as np

from cholsolve.inputs.pattern import Pattern, entries_used, index_type
from cholsolve.records import NONE, Graph, Ints
from cholsolve.symbolic.entries import find_slots
from cholsolve.symbolic.indexing import inverse_of


class EntryMap(NamedTuple):
    """Entry k of the triangle is `values[sources[k]]`, and its mirror image `values[mirrors[k]]`.

    If entries are repeated or lack a mirror image, `values` are first summed into `slots`, and those are meant.
    """

    pattern: Pattern
    sources: Ints
    mirrors: Ints
    slots: Ints | None
    strays: Ints  # entries outside the analysed pattern, which must be zero


def map_entries(pattern: Pattern, triangle: str | None, perm: Ints, lower: Graph) -> EntryMap:
    rows, columns = pattern.coordinates()
    size, diagonal = len(lower.indices), lower.indptr[:-1]
    slots = np.empty(len(rows), index_type(max(2 * size, len(rows))))
    find_slots(lower, inverse_of(perm), rows, columns, slots)
    is_stray = slots == NONE
    if (used := entries_used(rows, columns, triangle)) is not None:
        is_stray &= used
        slots[~used] = NONE
    strays = np.flatnonzero(is_stray)

    if len(slots) == 2 * size - len(diagonal) and slots.min(initial=0) >= 0:
        entry_in = np.full(2 * size, NONE, slots.dtype)
        entry_in[slots] = np.arange(len(slots), dtype=slots.dtype)
        entry_in[2 * diagonal + 1] = entry_in[2 * diagonal]
        if entry_in.min(initial=0) >= 0:
            return EntryMap(pattern, entry_in[0::2].copy(), entry_in[1::2].copy(), None, strays)
    sources = np.arange(0, 2 * size, 2, dtype=slots.dtype)
    mirrors = sources + 1
    mirrors[diagonal] -= 1
    return EntryMap(pattern, sources, mirrors, slots, strays)
