"""From an elimination tree to supernodes: find the fundamental ones, merge some, and list their rows."""

import numpy as np

from cholsolve.records import NONE, Elimination, EliminationTree, Flags, Graph, Ints, Partition
from cholsolve.symbolic.counts import flops_of
from cholsolve.symbolic.etree import postorder_ranks
from cholsolve.symbolic.indexing import offsets, owners, ranges, sorting_order
from cholsolve.symbolic.merging import merge_by_cost, merge_within_budget
from cholsolve.symbolic.rows import find_rows
from cholsolve.symbolic.simplicial import is_simplicial


def find_supernodes(
    graph: Graph, tree: EliminationTree, last: Ints, budget: float | None, pivots: bool = False
) -> Elimination:
    """The `last` unknowns form the final supernode. `budget` is the option `merge`. The rows are not yet sorted.

    A factor that `pivots` is never simplicial, because it looks for its pivots within supernodes.
    """
    is_last = np.isin(tree.perm, last)
    partition = fundamental_partition(tree, is_last)
    closed = is_last[offsets(partition.width)[:-1]]
    if budget is not None:
        top = merge_within_budget(partition, closed, float(budget))
    elif not pivots and is_simplicial(flops_of(tree) + len(last) ** 3, len(tree.perm)):
        top = np.arange(len(closed), dtype=np.int32)
    else:
        top = merge_by_cost(partition, closed)
    top[closed] = len(top) - 1
    columns, first_column = regroup(partition, top)
    perm = tree.perm[columns]
    perm[len(perm) - len(last) :] = last
    return Elimination(perm, find_rows(graph, perm, first_column))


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
