"""Choosing the panels to compress, and cutting their rows into blocks. It takes O(panels + updates) time."""

from typing import NamedTuple

import numpy as np

from cholsolve.records import NONE, ROW_BLOCK, TALLEST_BLOCK, Flags, Ints, Layout, Schedule, Table, TaskGraph
from cholsolve.runtime.jit import kernel
from cholsolve.symbolic.etree import subtree_sums
from cholsolve.symbolic.indexing import offsets, owners, sizes_of
from cholsolve.symbolic.layout import laid_out, panel_sizes
from cholsolve.symbolic.tasks import task_graph

NARROWEST, LOWEST = 64, 400  # a smaller panel saves less than compressing it costs


class Compression(NamedTuple):
    """In the schedule, a compressed panel is a rectangle at offset 0, and lists only the updates from dense ones."""

    schedule: Schedule
    triangles: Ints  # these three as in `LowRank`
    first_block: Ints
    blocks: Table
    fixed_size: int  # of the dense panels and the triangles, which the blocks follow
    most_size: int  # with no block compressed


def compressed_panels(panels: Table) -> Flags:
    """The large ones and all above them, so that no dense panel has a compressed source."""
    is_large = (panels["width"] >= NARROWEST) & (panels["height"] >= LOWEST)
    return subtree_sums(panels["parent"].copy(), is_large.astype(float)) > 0


def compression_of(schedule: Schedule, is_compressed: Flags) -> Compression:
    layout, panels = schedule.layout, schedule.layout.panels.copy()
    width = panels["width"].astype(np.int64)
    starts = offsets(np.where(is_compressed, width * width, panel_sizes(panels)))
    panels[is_compressed] = laid_out(panels[is_compressed], 0)
    panels["offset"] = np.where(is_compressed, 0, starts[:-1])

    targets = layout.updates["target"][layout.incoming]
    is_late = is_compressed[layout.updates["source"][layout.incoming]]
    panels["end_incoming"] -= np.bincount(targets[is_late], minlength=len(panels))
    incoming = layout.incoming[np.argsort(2 * targets.astype(np.int64) + is_late, kind="stable")]

    first_block, blocks = np.zeros(len(panels) + 1, np.int64), np.zeros(np.count_nonzero(is_late), ROW_BLOCK)
    _cut_blocks(layout, is_compressed, first_block, blocks)
    blocks = blocks[: first_block[-1]]
    graph = _along_blocks(task_graph(layout, 1, is_compressed), first_block, blocks)
    schedule = Schedule(layout._replace(panels=panels, incoming=incoming), graph, schedule.subtrees, None)
    most = starts.item(-1) + int(width[owners(sizes_of(first_block))] @ blocks["height"])
    return Compression(schedule, np.where(is_compressed, starts[:-1], NONE), first_block, blocks, starts.item(-1), most)


@kernel
def _cut_blocks(layout: Layout, is_compressed: Flags, first_block: Ints, blocks: Table) -> None:
    """A block is the columns of one or more targets. From the bottom up, a supernode's panels have the same."""
    count = 0
    for index, panel in enumerate(layout.panels):
        is_open = False
        for update in layout.updates[panel.first_update : panel.end_update if is_compressed[index] else 0]:
            if not is_open or blocks[count - 1].height + update.columns > TALLEST_BLOCK:
                blocks[count].first_row, count = update.first_row, count + 1
            blocks[count - 1].height += update.columns
            is_open = layout.panels[update.target].row_start != panel.row_start + update.first_row  # another supernode
        first_block[index + 1] = count


def _along_blocks(graph: TaskGraph, first_block: Ints, blocks: Table) -> TaskGraph:
    """Move the edges between slabs up to those between blocks."""
    tasks, keys = graph.tasks, (owners(sizes_of(first_block)).astype(np.int64) << 32) + blocks["first_row"]
    lower = np.flatnonzero((tasks["first_row"] > 0) & (sizes_of(first_block)[tasks["first_panel"]] > 0))
    places = keys.searchsorted(
        (tasks["first_panel"][lower].astype(np.int64) << 32) + tasks["first_row"][lower], "right"
    )
    tasks["first_row"][lower] = tasks["end_row"][lower - 1] = blocks["first_row"][places - 1]
    return graph
