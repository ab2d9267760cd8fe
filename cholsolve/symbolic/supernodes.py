"""From an elimination tree to supernodes: find the fundamental ones, merge some, and list their rows."""

import numpy as np

from cholsolve.records import NONE, Elimination, EliminationTree, Flags, Graph, Ints, Partition
from cholsolve.runtime.jit import kernel
from cholsolve.runtime.scratch import filled, scratch
from cholsolve.symbolic.counts import flops_of
from cholsolve.symbolic.etree import rank_in_postorder
from cholsolve.symbolic.indexing import offsets
from cholsolve.symbolic.merging import merge_by_cost, merge_within_budget
from cholsolve.symbolic.rows import find_rows
from cholsolve.symbolic.simplicial import is_simplicial


def find_supernodes(
    graph: Graph, tree: EliminationTree, last: Ints, budget: float | None, pivots: bool = False
) -> Elimination:
    """The `last` unknowns form the final supernode. `budget` is the option `merge`. The rows are not yet sorted.

    A factor that `pivots` is never simplicial, because it looks for its pivots within supernodes.
    """
    is_last = np.zeros(len(tree.perm), bool)
    is_last[last] = True
    is_last = is_last[tree.perm]
    partition = fundamental_partition(tree, is_last)
    closed = is_last[offsets(partition.width)[:-1]]
    if budget is not None:
        top = merge_within_budget(partition, closed, float(budget))
    elif not pivots and is_simplicial(flops_of(tree) + len(last) ** 3, len(tree.perm)):
        top = np.arange(len(closed), dtype=np.int32)
    else:
        top = merge_by_cost(partition, closed)
    top[closed] = len(top) - 1
    perm, first_column = np.empty_like(tree.perm), np.zeros(len(top) + 1, np.int32)
    first_column = first_column[: _regroup(partition, top, tree.perm, perm, first_column) + 1].copy()
    perm[len(perm) - len(last) :] = last
    return Elimination(perm, find_rows(graph, perm, first_column))


def fundamental_partition(tree: EliminationTree, is_last: Flags) -> Partition:
    """A column continues its only child's supernode if they have the same rows (Liu, Ng and Peyton, 1993)."""
    width, height, parent = np.empty((3, len(tree.perm)), np.int32)
    count = _find_fundamental(tree, is_last, Partition(width, height, parent))
    return Partition(width[:count], height[:count], parent[:count])


@kernel
def _find_fundamental(tree: EliminationTree, is_last: Flags, partition: Partition) -> int:
    """Returns the number of supernodes. A column's children precede it, so they are counted when it is reached."""
    (_, parent, colcount), n, count = tree, len(is_last), 0
    children, supernode_of = filled(n + 1, 0, np.int32), filled(n + 1, NONE, np.int32)  # both start at NONE
    for j in range(n):
        if children[j + 1] != 1 or colcount[j - 1] != colcount[j] + 1 or is_last[j - 1] != is_last[j]:
            partition.width[count], partition.height[count], count = 0, colcount[j], count + 1
        partition.width[count - 1] += 1
        partition.parent[count - 1], supernode_of[j + 1] = parent[j], count - 1
        children[parent[j] + 1] += 1
    for supernode in range(count):
        partition.parent[supernode] = supernode_of[partition.parent[supernode] + 1]
    return count


@kernel
def _regroup(partition: Partition, top: Ints, old_perm: Ints, perm: Ints, first_column: Ints) -> int:
    """Join the supernodes that share a `top`, the highest among them, and return how many are left.

    `perm` receives the new order, which is a postorder again, and `first_column` the new supernodes' bounds.
    """
    group = scratch(len(top), np.int32)
    parent = scratch(len(top), np.int32)
    rank = scratch(len(top), np.int32)
    count = 0
    for old in range(len(top)):
        group[old], parent[count] = count, partition.parent[old]
        count += top[old] == old
    for new in range(count):
        parent[new] = NONE if parent[new] == NONE else group[top[parent[new]]]
    rank_in_postorder(parent[:count], rank)
    for old in range(len(top)):
        first_column[rank[group[top[old]]] + 1] += partition.width[old]
    next_place, column = parent, 0
    for new in range(count):
        next_place[new] = first_column[new]
        first_column[new + 1] += first_column[new]
    for old in range(len(top)):
        new = rank[group[top[old]]]
        for _ in range(partition.width[old]):
            perm[next_place[new]], column = old_perm[column], column + 1
            next_place[new] += 1
    return count
