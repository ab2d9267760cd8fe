"""Simplicial factorization: column by column, for factors whose columns are too short for any block to pay.

The analysis lists every scalar operation with the place that it writes to. That takes time and memory in proportion to
the flops, which here are at most a few dozen per column.
"""

import numpy as np

from cholsolve.records import NONE, SIMPLICIAL_COLUMN, SIMPLICIAL_ENTRY, Ints, Layout, SimplicialProgram
from cholsolve.runtime.jit import kernel
from cholsolve.symbolic.etree import path_sums
from cholsolve.symbolic.indexing import lower_bound, owners, ranges, sizes_of
from cholsolve.symbolic.layout import diagonal_offsets

SIMPLICIAL_FLOPS_PER_COLUMN = 40
WINDOW = 2048  # columns


def is_simplicial(flops: float, n: int) -> bool:
    return flops <= SIMPLICIAL_FLOPS_PER_COLUMN * n < 2**31


def simplicial_program(layout: Layout) -> SimplicialProgram | None:
    panels, n = layout.panels, len(layout.diagonal) - 1
    if not is_simplicial(float((panels["width"] * (panels["height"] - panels["width"] / 2) ** 2).sum()), n):
        return None
    panel = owners(panels["width"])
    local = np.arange(n) - panels["first_column"][panel]
    offset = diagonal_offsets(panels, panel, local)
    row_start, height = panels["row_start"][panel] + local, panels["height"][panel] - local
    order = _independent_together(np.where(height > 1, layout.rows.take(row_start + 1, mode="clip"), NONE), height)
    columns = np.empty(n, SIMPLICIAL_COLUMN)
    columns["index"], columns["offset"], columns["end"] = order, offset[order], (offset + height)[order]

    below = height[order] - 1
    entries = np.empty(below.sum(), SIMPLICIAL_ENTRY)
    entries["row"], entries["column"] = layout.rows[ranges(row_start[order] + 1, below)], np.repeat(order, below)
    entries["offset"] = ranges(offset[order] + 1, below)
    targets = np.empty((below.astype(np.int64) * (below + 1) // 2).sum(), np.uint32)
    _find_targets(order, layout.rows, row_start, height, offset, targets)
    places = offset.repeat(sizes_of(layout.diagonal)) + layout.drops
    return SimplicialProgram(columns, entries, places.astype(np.uint32), targets)


def _independent_together(parent: Ints, height: Ints) -> Ints:
    """An order of the columns in which few have to wait for the one just before, so that the processor can overlap
    them.

    Within a window that fits the cache, they go level by level of the tree. Within a level they go by height, so that
    the ends of loops are easy to predict.
    """
    return np.lexsort((height, -path_sums(parent, np.ones(len(parent))), np.arange(len(parent)) // WINDOW))


@kernel
def _find_targets(order: Ints, rows: Ints, row_start: Ints, height: Ints, offset: Ints, targets: Ints) -> None:
    """Entries (i, k) and (j, k) of a column, with i >= j > k, update entry (i, j)."""
    done = 0
    for k in order:
        end = row_start[k] + height[k]
        for first in range(row_start[k] + 1, end):
            j = rows[first]
            for i in rows[first:end]:
                place = lower_bound(rows, row_start[j], row_start[j] + height[j], i)
                targets[done], done = offset[j] + place - row_start[j], done + 1
