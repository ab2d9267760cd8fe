"""Cutting the tree into branches that threads can solve with at the same time.

A branch works on private copies, its slots, of the rows above it. Its parent adds them up in a fixed order,
so a solve needs no locks and gives the same bits on any number of threads.
"""

import numpy as np

from cholsolve.records import BRANCH, NONE, SLACK, Branches, Floats, Ints, Layout, Table
from cholsolve.runtime.jit import kernel
from cholsolve.symbolic.etree import path_sums, subtree_sums
from cholsolve.symbolic.indexing import inverse_of, offsets, ranges, sorting_order

BRANCHES = 128
SMALLEST_BRANCH = 30e3  # entries of L


def cut_branches(layout: Layout) -> Branches:
    panels, parent = layout.panels, layout.panels["parent"].copy()
    entries = panels["width"] * panels["height"].astype(np.float64)
    branch_of = _assign(parent, subtree_sums(parent, entries), max(entries.sum() / BRANCHES, SMALLEST_BRANCH))
    branch_of = _deepest_first(branch_of.max(initial=0) - branch_of, parent, entries)
    members, bounds = sorting_order(branch_of), offsets(np.bincount(branch_of))

    top = panels[members[bounds[1:] - 1]]
    slots = len(layout.diagonal) - 1 + offsets(top["height"] - top["width"])
    branches = np.empty(len(top), BRANCH)
    branches["first"], branches["end"] = bounds[:-1], bounds[1:]
    branches["first_slot"], branches["end_slot"] = slots[:-1], slots[1:]
    branches["parent"] = np.where(top["parent"] == NONE, NONE, branch_of[top["parent"]])
    branches["first_child"] = NONE
    origin = layout.rows[ranges(top["row_start"] + top["width"], top["height"] - top["width"])]
    result = Branches(branches, members, np.append(layout.rows, np.zeros(SLACK, np.int32)), origin)
    _redirect(panels, result, len(layout.diagonal) - 1)
    return result


def _deepest_first(branch_of: Ints, parent: Ints, entries: Floats) -> Ints:
    """Renumber level by level, so that a thread rarely claims a branch that has to wait for the one before."""
    size = np.bincount(branch_of, entries)
    above, is_top = np.full(len(size), NONE, np.int32), (parent != NONE) & (branch_of != branch_of[parent])
    above[branch_of[is_top]] = branch_of[parent[is_top]]
    depth = path_sums(above, size.astype(np.float64))
    return inverse_of(np.argsort(-depth, kind="stable"))[branch_of]


@kernel
def _assign(parent: Ints, size: Floats, grain: float) -> Ints:
    """Number the branches from the roots down. One begins wherever two large subtrees meet."""
    count = len(parent)
    large_children, branch_of = np.full(count, 0, np.int32), np.empty(count, np.int32)
    for panel in range(count):
        if parent[panel] != NONE and size[panel] >= grain:
            large_children[parent[panel]] += 1
    branches, forest, forest_size = 0, 0, grain  # small trees share a branch
    for panel in range(count - 1, -1, -1):
        if parent[panel] == NONE:
            if forest_size >= grain:
                forest, forest_size, branches = branches, 0.0, branches + 1
            branch_of[panel] = forest
            forest_size += size[panel]
        elif size[panel] >= grain and large_children[parent[panel]] > 1:
            branch_of[panel], branches = branches, branches + 1
        else:
            branch_of[panel] = branch_of[parent[panel]]
    return branch_of


@kernel
def _redirect(panels: Table, cut: Branches, n: int) -> None:
    """Link the branches, and point the rows of each, and its children's origins, at its slots."""
    slot_of = np.empty(n, np.int32)
    for index in range(len(cut.branches)):
        branch = cut.branches[index]
        if branch.parent == NONE:
            continue
        branch.next_sibling, cut.branches[branch.parent].first_child = cut.branches[branch.parent].first_child, index
        for slot in range(branch.first_slot, branch.end_slot):
            slot_of[cut.origin[slot - n]] = slot
        first_above = cut.origin[branch.first_slot - n]
        for member in cut.panels[branch.first : branch.end]:
            for at in range(panels[member].row_start, panels[member].row_start + panels[member].height):
                if first_above <= cut.rows[at] < n:
                    cut.rows[at] = slot_of[cut.rows[at]]
        child = branch.first_child
        while child != NONE:
            for at in range(cut.branches[child].first_slot - n, cut.branches[child].end_slot - n):
                if cut.origin[at] >= first_above:
                    cut.origin[at] = slot_of[cut.origin[at]]
            child = cut.branches[child].next_sibling
