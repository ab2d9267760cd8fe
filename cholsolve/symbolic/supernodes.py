"""Finding the fundamental supernodes, and regrouping their columns after a merge."""

import numpy as np

from cholsolve.records import NONE, EliminationTree, Flags, Ints, Partition
from cholsolve.symbolic.etree import postorder_ranks
from cholsolve.symbolic.indexing import offsets, owners, ranges, sorting_order


def fundamental_partition(tree: EliminationTree, is_last: Flags) -> Partition:
    """A column continues its only child's supernode if they have the same rows (Liu, Ng and Peyton, 1993)."""
    n = len(tree.perm)
    only_child = np.bincount(tree.parent + 1, minlength=n + 1)[1:] == 1
    continues = np.zeros(n, bool)
    continues[1:] = only_child[1:] & (tree.colcount[:-1] == tree.colcount[1:] + 1) & (is_last[:-1] == is_last[1:])
    first = np.flatnonzero(~continues)
    width = np.diff(first, append=n).astype(np.int32)
    above = tree.parent[first + width - 1]
    return Partition(width, tree.colcount[first], np.where(above == NONE, np.int32(NONE), owners(width)[above]))


def regroup(partition: Partition, top: Ints) -> tuple[Ints, Ints]:
    """Join the supernodes that share a `top`, the highest among them.

    Returns the old columns in their new order, a postorder again, and each new supernode's first column.
    """
    tops = np.flatnonzero(top == np.arange(len(top)))
    group = np.empty(len(top), np.int32)
    group[tops] = np.arange(len(tops))
    group, above = group[top], partition.parent[tops]
    group = postorder_ranks(np.where(above == NONE, np.int32(NONE), group[above]))[group]
    order = sorting_order(group)
    columns = ranges(offsets(partition.width)[order], partition.width[order])
    return columns, offsets(np.bincount(group, partition.width).astype(np.int64)).astype(np.int32)
