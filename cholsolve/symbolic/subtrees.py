"""Cutting the tree of panels into subtrees that threads can solve with at the same time. It takes O(rows listed) time.

In a forward solve, two subtrees may both add to the same unknown above them. So each works on private copies of the
unknowns above it, which we call its slots. Its parent adds the slots up in a fixed order. A solve therefore needs no
locks, and gives the same bits on any number of threads.
"""

import numpy as np

from cholsolve.records import NONE, SLACK, SUBTREE, Floats, Ints, Layout, Subtrees, Table
from cholsolve.runtime.jit import kernel
from cholsolve.runtime.scratch import filled, scratch
from cholsolve.symbolic.etree import path_sums, subtree_sums
from cholsolve.symbolic.indexing import inverse_of, offsets, ranges, sorting_order

SUBTREES = 128
SMALLEST_SUBTREE = 30e3  # entries of L


def cut_subtrees(layout: Layout) -> Subtrees:
    panels, parent = layout.panels, layout.panels["parent"].copy()
    entries = panels["width"] * panels["height"].astype(np.float64)
    n, rows = len(layout.diagonal) - 1, np.concatenate([layout.rows, np.zeros(SLACK, np.int32)])
    if 0 < entries.sum() < 3 * SMALLEST_SUBTREE:
        whole = np.array([(0, len(panels), NONE, NONE, NONE, n, n)], SUBTREE)
        return Subtrees(whole, np.arange(len(panels), dtype=np.int32), rows, rows[:0])
    subtree_of = np.empty_like(parent)
    _assign(parent, subtree_sums(parent, entries), max(entries.sum() / SUBTREES, SMALLEST_SUBTREE), subtree_of)
    subtree_of = _deepest_first(subtree_of.max(initial=0) - subtree_of, parent, entries)
    members, bounds = sorting_order(subtree_of), offsets(np.bincount(subtree_of))

    top = panels[members[bounds[1:] - 1]]
    slots = n + offsets(top["height"] - top["width"])
    subtrees = np.empty(len(top), SUBTREE)
    subtrees["first"], subtrees["end"] = bounds[:-1], bounds[1:]
    subtrees["first_slot"], subtrees["end_slot"] = slots[:-1], slots[1:]
    subtrees["parent"] = np.where(top["parent"] == NONE, NONE, subtree_of[top["parent"]])
    subtrees["first_child"] = NONE
    origin = layout.rows[ranges(top["row_start"] + top["width"], top["height"] - top["width"])]
    result = Subtrees(subtrees, members, rows, origin)
    _redirect(panels, result, n)
    return result


def _deepest_first(subtree_of: Ints, parent: Ints, entries: Floats) -> Ints:
    """Renumber level by level, so that a thread rarely claims a subtree that has to wait for the one before."""
    size = np.bincount(subtree_of, entries)
    above, is_top = np.full(len(size), NONE, np.int32), (parent != NONE) & (subtree_of != subtree_of[parent])
    above[subtree_of[is_top]] = subtree_of[parent[is_top]]
    depth = path_sums(above, size.astype(np.float64))
    return inverse_of(np.argsort(-depth, kind="stable"))[subtree_of]


@kernel
def _assign(parent: Ints, size: Floats, grain: float, subtree_of: Ints) -> None:
    """Number the subtrees from the roots down. One begins wherever two large subtrees meet."""
    count = len(parent)
    large_children = filled(count, 0, np.int32)
    for panel in range(count):
        if parent[panel] != NONE and size[panel] >= grain:
            large_children[parent[panel]] += 1
    subtrees, forest, forest_size = 0, 0, grain  # small trees share a subtree
    for panel in range(count - 1, -1, -1):
        if parent[panel] == NONE:
            if forest_size >= grain:
                forest, forest_size, subtrees = subtrees, 0.0, subtrees + 1
            subtree_of[panel] = forest
            forest_size += size[panel]
        elif size[panel] >= grain and large_children[parent[panel]] > 1:
            subtree_of[panel], subtrees = subtrees, subtrees + 1
        else:
            subtree_of[panel] = subtree_of[parent[panel]]


@kernel
def _redirect(panels: Table, cut: Subtrees, n: int) -> None:
    """Link the subtrees, and point the rows of each, and its children's origins, at its slots."""
    slot_of = scratch(n, np.int32)
    for index in range(len(cut.subtrees)):
        subtree = cut.subtrees[index]
        if subtree.parent == NONE:
            continue
        subtree.next_sibling, cut.subtrees[subtree.parent].first_child = cut.subtrees[subtree.parent].first_child, index
        for slot in range(subtree.first_slot, subtree.end_slot):
            slot_of[cut.origin[slot - n]] = slot
        first_above = cut.origin[subtree.first_slot - n]
        for member in cut.panels[subtree.first : subtree.end]:
            for at in range(panels[member].row_start, panels[member].row_start + panels[member].height):
                if first_above <= cut.rows[at] < n:
                    cut.rows[at] = slot_of[cut.rows[at]]
        child = subtree.first_child
        while child != NONE:
            for at in range(cut.subtrees[child].first_slot - n, cut.subtrees[child].end_slot - n):
                if cut.origin[at] >= first_above:
                    cut.origin[at] = slot_of[cut.origin[at]]
            child = cut.subtrees[child].next_sibling
