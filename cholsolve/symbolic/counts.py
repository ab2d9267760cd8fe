"""Column counts of L without forming it (Gilbert, Ng and Peyton, 1994), in nearly O(nnz)."""

import numpy as np

from cholsolve.records import NONE, EliminationTree, Graph, Ints
from cholsolve.runtime.jit import inlined, kernel
from cholsolve.symbolic.etree import elimination_tree, neighbours_between, postorder_ranks, relabelled
from cholsolve.symbolic.graph import prefetch_list
from cholsolve.symbolic.indexing import inverse_of


def counted_tree(graph: Graph, perm: Ints, weights: Ints) -> EliminationTree:
    """Postorder an ordering, which leaves its fill as it is, and count that fill. A row counts as its weight."""
    parent = elimination_tree(graph, perm, inverse_of(perm))
    rank = postorder_ranks(parent)
    perm, parent = perm[inverse_of(rank)], relabelled(parent, rank)
    return EliminationTree(perm, parent, column_counts(graph, perm, inverse_of(perm), parent, weights[perm]))


def flops_of(tree: EliminationTree) -> int:
    counts = tree.colcount.astype(np.int64)
    if len(counts) * int(counts.max(initial=0)) ** 2 < 2**63:
        return int(counts @ counts)
    high, low = np.divmod(counts * counts, 2**31)
    return int(high.sum()) * 2**31 + int(low.sum())


@inlined
def find_root(link: Ints, node: int) -> int:
    """The representative of a disjoint set, whose root links to NONE. Halves the path on the way."""
    while link[node] != NONE:
        if link[link[node]] != NONE:
            link[node] = link[link[node]]
        node = link[node]
    return node


@kernel
def column_counts(graph: Graph, perm: Ints, inverse: Ints, parent: Ints, weights: Ints) -> Ints:
    """Row i of L is a subtree, and a column's count is the number of those that contain it.

    Each subtree leaves marks whose sum at and below a node is 1 inside it and 0 outside: +1 at each column of
    A's row, -1 where two consecutive ones meet, and -1 above its root.
    """
    n = len(perm)
    count, finished_into, previous = np.full(n, 0, np.int32), np.full(n, NONE, np.int32), np.full(n, NONE, np.int32)
    later = np.empty(n + 1, np.int32)
    for column in range(n):
        prefetch_list(graph, perm, column)
        if previous[column] == NONE:  # the row holds only its diagonal
            count[column] += weights[column]
        for row in later[: neighbours_between(graph, perm[column], inverse, (column + 1, n), later)]:
            count[column] += weights[row]
            if previous[row] != NONE:
                count[find_root(finished_into, previous[row])] -= weights[row]
            previous[row] = column
        if parent[column] != NONE:
            finished_into[column] = parent[column]
            count[parent[column]] += count[column] - weights[column]
    return count
