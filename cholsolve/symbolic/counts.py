"""Column counts of L without forming it (Gilbert, Ng and Peyton, 1994), in nearly O(nnz)."""

import numpy as np

from cholsolve.records import NONE, EliminationTree, Graph, Ints
from cholsolve.runtime.jit import inlined, kernel
from cholsolve.runtime.scratch import filled, scratch
from cholsolve.symbolic.etree import neighbours_between, postordered_tree
from cholsolve.symbolic.graph import prefetch_list
from cholsolve.symbolic.indexing import invert


def counted_tree(graph: Graph, perm: Ints, weights: Ints, counts: Ints | None = None) -> EliminationTree:
    """Postorder an ordering, which leaves its fill as it is, and count that fill unless it is known.

    A row counts as its weight.
    """
    perm, (postorder, parent) = np.asarray(perm, np.int32), postordered_tree(graph, perm)
    if counts is not None:
        return EliminationTree(perm.take(postorder), parent, counts.take(postorder))
    tree = EliminationTree(perm.take(postorder), parent, np.zeros(len(perm), np.int32))
    _count_columns(graph, tree, weights)
    return tree


def flops_of(tree: EliminationTree) -> int:
    counts = tree.colcount.astype(np.int64)
    if len(counts) < 2**21 or len(counts) * int(counts.max(initial=0)) ** 2 < 2**63:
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
def _count_columns(graph: Graph, tree: EliminationTree, weight_by_vertex: Ints) -> None:
    """Row i of L is a subtree, and a column's count is the number of those that contain it.

    Each subtree leaves marks whose sum at and below a node is 1 inside it and 0 outside: +1 at each column of
    A's row, -1 where two consecutive ones meet, and -1 above its root.
    """
    (perm, parent, count), n = tree, len(tree.perm)
    finished_into, previous = filled(n, NONE, np.int32), filled(n, NONE, np.int32)
    inverse, weights, later = scratch(n, np.int32), scratch(n, np.int32), scratch(n + 1, np.int32)
    invert(perm, inverse)
    for column in range(n):
        weights[column] = weight_by_vertex[perm[column]]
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
