"""Laying the factor out in panels, and listing the updates between them."""

import numpy as np

from cholsolve.kernels.jit import lean_kernel
from cholsolve.records import NONE, PANEL, SLACK, UPDATE, Graph, Ints, Plan, Supernodes, Table
from cholsolve.symbolic.indexing import lower_bound, offsets, owners, ranges

# Narrow panels store little above the diagonal and make many tasks. Threaded BLAS wants wide ones, and
# is only kept from whole supernodes so that Ctrl-C gets a turn.
TASK_PANEL_WIDTH = 128
SERIAL_PANEL_WIDTH = 1024

SHORT_INDICES_UP_TO = np.iinfo(np.int16).max  # rows in a supernode
PADDED_FROM_HEIGHT = 192
LINE = 8  # doubles in a cache line


def cut_panels(supernodes: Supernodes, widest: int) -> Table:
    """Cut supernodes into about equal panels, and fill in their shapes and places."""
    width = np.diff(supernodes.first_column).astype(np.int64)
    step = _round_up(-(-width // -(-width // widest)), LINE)
    count = -(-width // step)
    supernode, first_panel = owners(count), offsets(count)
    skipped = (np.arange(len(supernode)) - first_panel[supernode]) * step[supernode]

    panels = np.zeros(len(supernode), PANEL)
    panels["first_column"] = supernodes.first_column[supernode] + skipped
    panels["row_start"] = supernodes.row_start[supernode] + skipped
    panels["width"] = np.minimum(step[supernode], width[supernode] - skipped)
    panels["height"] = height = supernodes.row_start[supernode + 1] - panels["row_start"]
    # An odd number of cache lines from column to column spreads a row over all the cache's sets.
    panels["stride"] = np.where(height < PADDED_FROM_HEIGHT, height, _round_up(height, LINE) | LINE)
    panels["offset"] = offsets(panels["width"].astype(np.int64) * panels["stride"])[:-1]
    panels["parent"] = np.arange(len(panels)) + 1
    panels["parent"][first_panel[1:] - 1] = np.where(supernodes.parent == NONE, NONE, first_panel[supernodes.parent])
    return panels


def storage_size(panels: Table) -> int:
    return int(panels["width"].astype(np.int64) @ panels["stride"]) + SLACK


def make_plan(supernodes: Supernodes, panels: Table, lower: Graph, entry_rows: Ints) -> Plan:
    """`lower` lists each column's entries of A, and `entry_rows` their rows. Completes `panels` in place."""
    updates, relind = _list_updates(supernodes, panels)
    incoming = np.argsort(updates["target"], kind="stable").astype(np.int32)
    bounds = offsets(np.bincount(updates["target"], minlength=len(panels)))
    panels["first_incoming"], panels["end_incoming"] = bounds[:-1], bounds[1:]
    panels["first_source"] = np.arange(len(panels))
    is_updated = bounds[:-1] < bounds[1:]
    panels["first_source"][is_updated] = updates["source"][incoming[bounds[:-1][is_updated]]]

    panels["first_entry"] = lower.indptr[panels["first_column"]]
    panels["end_entry"] = lower.indptr[panels["first_column"] + panels["width"]]
    places = np.empty_like(entry_rows)
    _place_entries(
        panels, supernodes.rows, Graph(lower.indptr, entry_rows), np.empty(len(lower.indptr), np.int32), places
    )
    return Plan(panels, updates, incoming, relind, supernodes.rows, lower.indptr, lower.indices, places)


def _round_up(values: Ints, unit: int) -> Ints:
    return -(-values // unit) * unit


def _list_updates(supernodes: Supernodes, panels: Table) -> tuple[Table, Ints]:
    """Cut each supernode's rows into segments by the panel that has them as columns.

    The first segments are the supernode's own panels, and each of those updates all the later segments.
    """
    rows, row_start = supernodes.rows, supernodes.row_start
    panel_of_row = owners(panels["width"])[rows]
    begins = np.ones(len(rows) + 1, bool)
    begins[1:-1] = panel_of_row[1:] != panel_of_row[:-1]
    begins[row_start] = True
    edges = np.flatnonzero(begins)
    start, target = edges[:-1], panel_of_row[edges[:-1]]
    relind_start, relind = _relate_segments(supernodes, start)

    own = np.searchsorted(start, panels["row_start"])
    count = np.searchsorted(start, panels["row_start"] + panels["height"]) - own - 1
    segment, source, bounds = ranges(own + 1, count), owners(count), offsets(count)
    panels["first_update"], panels["end_update"] = bounds[:-1], bounds[1:]
    updates = np.empty(len(segment), UPDATE)
    updates["source"], updates["target"], updates["relind"] = source, target[segment], relind_start[segment]
    updates["first_row"], updates["columns"] = start[segment] - panels["row_start"][source], np.diff(edges)[segment]
    return updates, relind


def _relate_segments(supernodes: Supernodes, start: Ints) -> tuple[Ints, Ints]:
    """Relative indices for each segment and the rows below it, and where each segment's begin.

    They count from the bottom, so all the panels of a source and a target supernode share one list.
    """
    source = np.searchsorted(supernodes.row_start, start, side="right") - 1
    target = owners(np.diff(supernodes.first_column))[supernodes.rows[start]]
    is_used = start != supernodes.row_start[source]  # nothing in a supernode updates its first panel
    opens_list = is_used.copy()
    opens_list[1:] &= (target[1:] != target[:-1]) | ~is_used[:-1]
    first, end = start[opens_list], supernodes.row_start[source[opens_list] + 1]
    list_start = offsets(end - first)
    is_short = np.diff(supernodes.row_start).max(initial=0) <= SHORT_INDICES_UP_TO
    relind = np.zeros(list_start[-1] + SLACK, np.int16 if is_short else np.int32)
    _fill_relind(supernodes, first, end, target[opens_list], relind)
    return np.append(0, list_start[:-1] - first)[np.cumsum(opens_list)] + start, relind


@lean_kernel
def _fill_relind(supernodes: Supernodes, first: Ints, end: Ints, target: Ints, relind: Ints) -> None:
    rows, filled = supernodes.rows, 0
    for pair in range(len(first)):
        place, bottom = supernodes.row_start[target[pair]], supernodes.row_start[target[pair] + 1]
        for at in range(first[pair], end[pair]):
            if rows[place] != rows[at]:
                place = lower_bound(rows, place, bottom, rows[at])
            place += 1
            relind[filled] = bottom - place
            filled += 1


@lean_kernel
def _place_entries(panels: Table, rows: Ints, lower: Graph, local_row: Ints, places: Ints) -> None:
    for panel in panels:
        for i in range(panel.height):
            local_row[rows[panel.row_start + i]] = i
        for j in range(panel.width):
            for entry in range(lower.indptr[panel.first_column + j], lower.indptr[panel.first_column + j + 1]):
                places[entry] = j * panel.stride + local_row[lower.indices[entry]]
