"""Laying the factor out in panels, and listing the updates between them. It takes O(nnz(A) + relative indices) time.

A panel is some consecutive columns of one supernode. It is stored as a dense matrix, column by column, and all panels
lie end to end in one array. This panel has a width of 3, a height of 6 and a stride of 7:

                 first_column
    offset  -->  d  .  .      row 10      relind 5      d  the diagonal
                 x  d  .      row 11      relind 4      x  an entry of L
                 x  x  d      row 12      relind 3      .  unused: kernels may write here, but nothing reads it
                 x  x  x      row 17      relind 2
                 x  x  x      row 18      relind 1      rows 17 and 18 are a block
                 x  x  x      row 40      relind 0
                 .  .  .      padding

A panel updates each later panel that has some of its rows as columns. The relative indices of that update say where
each of the source's rows lies in the target, counted from the target's bottom row.
"""

import numpy as np

from cholsolve.records import NONE, PANEL, SLACK, UPDATE, Graph, Ints, Layout, Supernodes, Table
from cholsolve.runtime.jit import kernel
from cholsolve.symbolic.graph import prefetch_list
from cholsolve.symbolic.indexing import offsets, owners, ranges, round_up, sorting_order

# Narrow panels store little above the diagonal and make many tasks. Threaded BLAS wants wide ones, and
# is only kept from whole supernodes so that Ctrl-C gets a turn.
TASK_PANEL_WIDTH = 128
SERIAL_PANEL_WIDTH = 1024

SHORT_INDICES_UP_TO = np.iinfo(np.int16).max  # rows in a supernode
PADDED_FROM_HEIGHT = 192
LINE = 8  # doubles in a cache line


def panel_bounds(supernodes: Supernodes, widest: int) -> Ints:
    """Cut supernodes into about equal panels. Returns each panel's first column, and n."""
    width = np.diff(supernodes.first_column).astype(np.int64)
    step = round_up(-(-width // -(-width // widest)), LINE)
    count = -(-width // step)
    supernode = owners(count)
    skipped = (np.arange(len(supernode)) - offsets(count)[supernode]) * step[supernode]
    return np.append(supernodes.first_column[supernode] + skipped, supernodes.first_column[-1]).astype(np.int32)


def cut_panels(supernodes: Supernodes, bounds: Ints) -> Table:
    """The panels that start at `bounds`, with their shapes and places filled in."""
    first_panel = np.searchsorted(bounds, supernodes.first_column)
    supernode = owners(np.diff(first_panel))
    panels = np.zeros(len(supernode), PANEL)
    panels["first_column"], panels["width"] = bounds[:-1], np.diff(bounds)
    panels["row_start"] = supernodes.row_start[supernode] + bounds[:-1] - supernodes.first_column[supernode]
    panels["height"] = height = supernodes.row_start[supernode + 1] - panels["row_start"]
    # An odd number of cache lines from column to column spreads a row over all the cache's sets.
    panels["stride"] = np.where(height < PADDED_FROM_HEIGHT, height, round_up(height, LINE) | LINE)
    panels["offset"] = offsets(panels["width"].astype(np.int64) * panels["stride"])[:-1]
    panels["parent"] = np.arange(len(panels)) + 1
    panels["parent"][first_panel[1:] - 1] = np.where(supernodes.parent == NONE, NONE, first_panel[supernodes.parent])
    return panels


def storage_size(panels: Table) -> int:
    return int(panels["width"].astype(np.int64) @ panels["stride"]) + SLACK


def make_layout(supernodes: Supernodes, panels: Table, graph: Graph, perm: Ints, lower: Graph) -> Layout:
    """`lower` lists each column's entries of A by their places in `graph`. Completes `panels` in place."""
    updates, relind = _list_updates(supernodes, panels)
    incoming = sorting_order(updates["target"])
    bounds = offsets(np.bincount(updates["target"], minlength=len(panels)))
    panels["first_incoming"], panels["end_incoming"] = bounds[:-1], bounds[1:]
    panels["first_source"] = np.arange(len(panels))
    is_updated = bounds[:-1] < bounds[1:]
    panels["first_source"][is_updated] = updates["source"][incoming[bounds[:-1][is_updated]]]

    panels["first_entry"] = lower.indptr[panels["first_column"]]
    panels["end_entry"] = lower.indptr[panels["first_column"] + panels["width"]]
    places = np.empty(len(lower.indices), np.int32)
    layout = Layout(panels, updates, incoming, relind, supernodes.rows, lower.indptr, lower.indices, places)
    _place_entries(layout, graph, perm, np.empty(len(perm), np.int32))
    return layout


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
    source = owners(np.diff(np.searchsorted(start, supernodes.row_start)))
    target = owners(np.diff(supernodes.first_column))[supernodes.rows[start]]
    is_used = start != supernodes.row_start[source]  # nothing in a supernode updates its first panel
    opens_list = is_used.copy()
    opens_list[1:] &= (target[1:] != target[:-1]) | ~is_used[:-1]
    first, end, target = start[opens_list], supernodes.row_start[source[opens_list] + 1], target[opens_list]
    list_start = offsets(end - first)
    is_short = np.diff(supernodes.row_start).max(initial=0) <= SHORT_INDICES_UP_TO
    relind = np.zeros(list_start[-1] + SLACK, np.int16 if is_short else np.int32)
    indmap = np.empty(supernodes.first_column[-1], relind.dtype)
    _fill_relind(supernodes, sorting_order(target), first, target, indmap, Graph(list_start, relind))
    return np.append(0, list_start[:-1] - first)[np.cumsum(opens_list)] + start, relind


@kernel
def _fill_relind(
    supernodes: Supernodes, by_target: Ints, first: Ints, target: Ints, indmap: Ints, lists: Graph
) -> None:
    """Write each list of relative indices. Lists come grouped by target, so each target's rows are scattered once."""
    rows, mapped = supernodes.rows, NONE
    for pair in by_target:
        if target[pair] != mapped:
            mapped = target[pair]
            bottom = supernodes.row_start[mapped + 1] - 1
            for at in range(supernodes.row_start[mapped], bottom + 1):
                indmap[np.uint64(rows[np.uint64(at)])] = bottom - at
        start, row = lists.indptr[pair], first[pair]
        for k in range(lists.indptr[pair + 1] - start):
            lists.indices[np.uint64(start + k)] = indmap[np.uint64(rows[np.uint64(row + k)])]


@kernel
def _place_entries(layout: Layout, graph: Graph, perm: Ints, local_row: Ints) -> None:
    """Find where each entry of A lies within its panel. `local_row` is scratch, indexed in the caller's numbering."""
    for panel in layout.panels:
        for i in range(panel.height):
            local_row[np.uint64(perm[np.uint64(layout.rows[panel.row_start + i])])] = i
        for j in range(panel.width):
            column = panel.first_column + j
            prefetch_list(graph, perm, column)
            for entry in range(np.uint64(layout.diagonal[column]), np.uint64(layout.diagonal[column + 1])):
                row = graph.indices[np.uint64(layout.sources[entry])]
                layout.places[entry] = j * panel.stride + local_row[np.uint64(row)]
