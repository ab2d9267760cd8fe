"""Laying the factor out in panels. It takes O(nnz(A) + rows listed) time.

A panel is some consecutive columns of one supernode. It is stored column by column, and all panels lie end to end in
one array. A tapered panel holds each column from its diagonal down, and nothing else. BLAS and pivoting need a whole
rectangle. This panel has a width of 3 and a height of 5, and as a rectangle a stride of 6:

    tapered     rectangle
    d           d  .  .      row 10      relind 4      d  the diagonal
    x  d        x  d  .      row 11      relind 3      x  an entry of L
    x  x  d     x  x  d      row 12      relind 2      .  unused: kernels may write here, but nothing reads it
    x  x  x     x  x  x      row 17      relind 1
    x  x  x     x  x  x      row 18      relind 0      rows 17 and 18 are a block
                .  .  .      padding

Either way, entry (i, j) lies at offset + i + j stride - taper j (j + 1) / 2. The taper is 1, or 0 for a rectangle.
"""

import numpy as np

from cholsolve.records import NONE, PANEL, SLACK, Graph, Ints, Layout, Record, Supernodes, Table
from cholsolve.runtime.jit import as_int64, inlined, kernel
from cholsolve.runtime.scratch import scratch
from cholsolve.symbolic.graph import prefetch_list
from cholsolve.symbolic.indexing import offsets, owners, round_up, sizes_of

# Narrow panels store little above the diagonal and make many tasks. Threaded BLAS wants wide ones, and
# is only kept from whole supernodes so that Ctrl-C gets a turn.
TASK_PANEL_WIDTH = 128
SERIAL_PANEL_WIDTH = 1024

# Beside tiles, BLAS gets an update whose source is this wide and whose blocks are on average this tall.
BLAS_DEPTH, BLAS_BLOCK = 96, 64

PADDED_FROM_HEIGHT = 192
LINE = 8  # doubles in a cache line


def panel_bounds(supernodes: Supernodes, widest: int) -> Ints:
    """Cut supernodes into about equal panels. Returns each panel's first column, and n."""
    width = sizes_of(supernodes.first_column).astype(np.int64)
    if width.max(initial=0) <= widest:
        return supernodes.first_column
    step = round_up(-(-width // -(-width // widest)), LINE)
    count = -(-width // step)
    supernode = owners(count)
    skipped = (np.arange(len(supernode)) - offsets(count)[supernode]) * step[supernode]
    return np.append(supernodes.first_column[supernode] + skipped, supernodes.first_column[-1]).astype(np.int32)


def cut_panels(supernodes: Supernodes, bounds: Ints, tapered_width: int) -> Table:
    """The panels that start at `bounds`, with their shapes and places filled in."""
    panels = np.zeros(len(bounds) - 1, PANEL)
    _shape_panels(supernodes, bounds, bounds.searchsorted(supernodes.first_column), panels)
    _lay_out(panels, tapered_width)
    return panels


def laid_out(panels: Table, tapered_width: int) -> Table:
    """The same panels, with others tapered."""
    _lay_out(panels := panels.copy(), tapered_width)
    return panels


@kernel
def _shape_panels(supernodes: Supernodes, bounds: Ints, first_panel: Ints, panels: Table) -> None:
    for supernode in range(len(supernodes.parent)):
        for index in range(first_panel[supernode], first_panel[supernode + 1]):
            panel, skipped = panels[index], bounds[index] - supernodes.first_column[supernode]
            panel.first_column, panel.width = bounds[index], bounds[index + 1] - bounds[index]
            panel.row_start, panel.parent = supernodes.row_start[supernode] + skipped, index + 1
            panel.height = supernodes.row_start[supernode + 1] - panel.row_start
        parent = supernodes.parent[supernode]
        panels[first_panel[supernode + 1] - 1].parent = NONE if parent == NONE else first_panel[parent]


@kernel
def _lay_out(panels: Table, tapered_width: int) -> None:
    """Put the panels end to end, and taper those that are no wider than `tapered_width`."""
    offset = 0
    for panel in panels:
        panel.offset, panel.stride, panel.taper = offset, panel.height, panel.width <= tapered_width
        if panel.height >= PADDED_FROM_HEIGHT and not panel.taper:
            # An odd number of cache lines from column to column spreads a row over all the cache's sets.
            panel.stride = (panel.height + LINE - 1) & -LINE | LINE
        offset += size_of(panel)


@inlined
def diagonal_of(panel: Record, j: int) -> int:
    """Where the diagonal entry of a panel's column lies."""
    return as_int64(panel.offset + j * (panel.stride + 1) - panel.taper * (j * (j + 1) >> 1))


@inlined
def size_of(panel: Record) -> int:
    width = as_int64(panel.width)
    return as_int64(width * panel.stride - panel.taper * (width * (width - 1) >> 1))


def diagonal_offsets(panels: Table, panel: Ints, j: Ints) -> Ints:
    """`diagonal_of`, for many columns at once."""
    j = j.astype(np.int64)
    return panels["offset"][panel] + j * (panels["stride"][panel] + 1) - panels["taper"][panel] * (j * (j + 1) // 2)


def panel_sizes(panels: Table) -> Ints:
    width = panels["width"].astype(np.int64)
    return width * panels["stride"] - panels["taper"] * (width * (width - 1) // 2)


def storage_size(panels: Table) -> int:
    return int(panel_sizes(panels).sum()) + SLACK


@kernel
def place_entries(layout: Layout, graph: Graph, perm: Ints, first_panel: int, end_panel: int) -> None:
    """Find which entries of A some panels hold, and where each lies within its panel."""
    local_row = scratch(len(perm), np.int32)  # in the caller's numbering
    for panel in layout.panels[first_panel:end_panel]:
        panel.first_entry = layout.diagonal[panel.first_column]
        panel.end_entry = layout.diagonal[panel.first_column + panel.width]
        for i in range(panel.height):
            local_row[np.uint64(perm[np.uint64(layout.rows[panel.row_start + i])])] = i
        for j in range(panel.width):
            column = panel.first_column + j
            prefetch_list(graph, perm, column)
            for entry in range(np.uint64(layout.diagonal[column]), np.uint64(layout.diagonal[column + 1])):
                row = graph.indices[np.uint64(layout.sources[entry])]
                layout.drops[entry] = local_row[np.uint64(row)] - j
