"""The elimination tree, and walks over trees whose children precede their parents."""

import numpy as np

from cholsolve.records import NONE, Floats, Graph, Ints
from cholsolve.runtime.jit import inlined, kernel
from cholsolve.symbolic.graph import prefetch_list


@inlined
def neighbours_between(graph: Graph, vertex: int, inverse: Ints, bounds: tuple[int, int], found: Ints) -> int:
    """List the positions of a vertex's neighbours that lie within bounds, with no branch to mispredict."""
    count = 0
    for at in range(np.uint64(graph.indptr[vertex]), np.uint64(graph.indptr[vertex + 1])):
        found[np.uint64(count)] = position = inverse[np.uint64(graph.indices[at])]
        count += (bounds[0] <= position) & (position < bounds[1])
    return count


@kernel
def elimination_tree(graph: Graph, perm: Ints, inverse: Ints) -> Ints:
    """Each column's parent, by Liu's algorithm with path compression (1986), in O(nnz log n)."""
    n = len(perm)
    parent, shortcut = np.full(n, NONE, np.int32), np.full(n, NONE, np.int32)
    earlier = np.empty(n + 1, np.int32)
    for row in range(n):
        prefetch_list(graph, perm, row)
        for column in earlier[: neighbours_between(graph, perm[row], inverse, (0, row), earlier)]:
            while column < row:
                above, shortcut[column] = shortcut[column], row
                if above == NONE:
                    parent[column] = row
                    break
                column = above
    return parent


@kernel
def subtree_sums(parent: Ints, weight: Floats) -> Floats:
    total = np.empty(len(parent), np.float64)
    for node in range(len(parent)):
        total[node] = weight[node]
    for node in range(len(parent)):
        if parent[node] != NONE:
            total[parent[node]] += total[node]
    return total


@kernel
def path_sums(parent: Ints, weight: Floats) -> Floats:
    """The weight of each node's path to its root."""
    total = np.empty(len(parent), np.float64)
    for node in range(len(parent) - 1, -1, -1):
        total[node] = weight[node] + (0.0 if parent[node] == NONE else total[parent[node]])
    return total


@kernel
def postorder_ranks(parent: Ints) -> Ints:
    """Each node's place in the postorder that keeps siblings in their order. Uses no stack."""
    n = len(parent)
    size = np.full(n, 1, np.int32)
    for node in range(n):
        if parent[node] != NONE:
            size[parent[node]] += size[node]
    # From the root down, each child takes the last free stretch of its parent's.
    rank, free_end, roots_end = np.empty(n, np.int32), np.empty(n, np.int32), n
    for node in range(n - 1, -1, -1):
        if parent[node] == NONE:
            rank[node] = roots_end - 1
            roots_end -= size[node]
        else:
            rank[node] = free_end[parent[node]] - 1
            free_end[parent[node]] -= size[node]
        free_end[node] = rank[node]
    return rank


def relabelled(parent: Ints, rank: Ints) -> Ints:
    """The same tree, with each node renamed to its rank."""
    result = np.empty_like(parent)
    result[rank] = np.where(parent == NONE, NONE, rank[parent])
    return result
