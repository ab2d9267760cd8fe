"""Listing the updates between panels, with their relative indices. It takes time in proportion to those indices.

A panel updates each later panel that has some of its rows as columns. The relative indices of that update say where
each of the source's rows lies in the target, counted from the target's bottom row.
"""

import numpy as np

from cholsolve.records import NONE, SLACK, UPDATE, Graph, Ints, Layout, Supernodes, Table, table_type
from cholsolve.runtime.jit import kernel
from cholsolve.runtime.scratch import scratch
from cholsolve.symbolic.indexing import owners, sizes_of, sorting_order

SHORT_INDICES_UP_TO = np.iinfo(np.int16).max  # rows in a supernode

# Layout.relind[start:start + size] places the rows from Layout.rows[first] on in the supernode `target`.
RELIND_LIST = table_type(start="i8", first="i8", size="i4", target="i4")
NO_UPDATES, NO_LISTS = np.empty(0, UPDATE), np.empty(0, RELIND_LIST)


def make_layout(supernodes: Supernodes, panels: Table, lower: Graph) -> Layout:
    """List the updates, and complete `panels` in place. The layout's `drops` are left to `place_entries`."""
    panel_of, supernode_of = owners(panels["width"]), owners(sizes_of(supernodes.first_column))
    num_lists, num_updates, relind_size = _walk_updates(
        supernodes, panels, panel_of, supernode_of, NO_UPDATES, NO_LISTS
    )
    updates, lists = np.empty(num_updates, UPDATE), np.empty(num_lists, RELIND_LIST)
    _walk_updates(supernodes, panels, panel_of, supernode_of, updates, lists)
    is_short = panels["height"].max(initial=0) <= SHORT_INDICES_UP_TO
    relind = np.zeros(relind_size + SLACK, np.int16 if is_short else np.int32)
    _fill_relind(supernodes, lists, sorting_order(lists["target"]), relind)
    incoming, drops = sorting_order(updates["target"]), np.empty(len(lower.indices), relind.dtype)
    return Layout(panels, updates, incoming, relind, supernodes.rows, lower.indptr, lower.indices, drops)


@kernel
def _walk_updates(
    supernodes: Supernodes, panels: Table, panel_of: Ints, supernode_of: Ints, updates: Table, lists: Table
) -> tuple[int, int, int]:
    """Count the lists of relative indices, the updates and the indices. With room for them, it also writes them.

    A supernode's rows fall into segments, by the panel that has them as columns. The first segments are its own panels,
    and each of those updates all the later segments. Relative indices count from the bottom, so all the updates from
    one supernode to another share one list.
    """
    (first_column, _, row_start, rows), writes = supernodes, len(updates) > 0
    segment, relind_of = scratch(len(panels) + 1, np.int64), scratch(len(panels), np.int64)
    num_lists = num_updates = size = 0
    for index in range(len(panels)):
        panels[index].first_source, panels[index].end_incoming = index, 0
    for supernode in range(len(row_start) - 1):
        count, end, listed, start = 0, row_start[supernode + 1], NONE, 0
        for at in range(row_start[supernode], end):
            segment[count] = at
            count += at == row_start[supernode] or panel_of[np.uint32(rows[at])] != panel_of[np.uint32(rows[at - 1])]
        segment[count] = end
        for k in range(1, count):  # nothing in a supernode updates its first panel
            if supernode_of[rows[segment[k]]] != listed:
                listed, start = supernode_of[rows[segment[k]]], size - segment[k]
                if writes:
                    new = lists[num_lists]
                    new.start, new.first, new.size, new.target = size, segment[k], end - segment[k], listed
                num_lists, size = num_lists + 1, size + end - segment[k]
            relind_of[k] = start + segment[k]
        first = panel_of[first_column[supernode]]
        for source in range(first, panel_of[first_column[supernode + 1] - 1] + 1):
            panels[source].first_update = num_updates
            for k in range(source - first + 1, count):
                if writes:
                    update, target = updates[num_updates], panel_of[rows[segment[k]]]
                    update.source, update.target, update.relind = source, target, relind_of[k]
                    update.first_row = segment[k] - panels[source].row_start
                    update.columns = segment[k + 1] - segment[k]
                    panels[target].first_source = min(panels[target].first_source, source)
                    panels[target].end_incoming += 1
                num_updates += 1
            panels[source].end_update = num_updates
    received = 0
    for panel in panels:
        panel.first_incoming, received = received, received + panel.end_incoming
        panel.end_incoming = received
    return num_lists, num_updates, size


@kernel
def _fill_relind(supernodes: Supernodes, lists: Table, by_target: Ints, relind: Ints) -> None:
    """Write each list of relative indices. Lists come grouped by target, so each target's rows are scattered once."""
    rows, mapped, indmap = supernodes.rows, NONE, scratch(supernodes.first_column[-1], np.int32)
    for index in by_target:
        start, first = lists[index].start, lists[index].first
        if lists[index].target != mapped:
            mapped = lists[index].target
            bottom = supernodes.row_start[mapped + 1] - 1
            for at in range(supernodes.row_start[mapped], bottom + 1):
                indmap[np.uint64(rows[np.uint64(at)])] = bottom - at
        for k in range(lists[index].size):
            relind[np.uint64(start + k)] = indmap[np.uint64(rows[np.uint64(first + k)])]
