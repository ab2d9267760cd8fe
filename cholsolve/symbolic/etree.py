"""The elimination tree, and walks over trees whose children precede their parents."""

import numpy as np

from cholsolve.records import NONE, Floats, Graph, Ints
from cholsolve.runtime.jit import inlined, kernel
from cholsolve.runtime.scratch import filled, scratch
from cholsolve.symbolic.graph import prefetch_list
from cholsolve.symbolic.indexing import invert


@inlined
def neighbours_between(graph: Graph, vertex: int, inverse: Ints, bounds: tuple[int, int], found: Ints) -> int:
    """List the positions of a vertex's neighbours that lie within bounds, with no branch to mispredict."""
    count = 0
    for at in range(np.uint64(graph.indptr[vertex]), np.uint64(graph.indptr[vertex + 1])):
        found[np.uint64(count)] = position = inverse[np.uint64(graph.indices[at])]
        count += (bounds[0] <= position) & (position < bounds[1])
    return count


def postordered_tree(graph: Graph, perm: Ints) -> tuple[Ints, Ints]:
    """The places in `perm`, in an order that keeps the fill and makes subtrees contiguous, and the parents in it."""
    postorder, parent = np.empty(len(perm), np.int32), np.empty(len(perm), np.int32)
    _postordered_tree(graph, np.asarray(perm, np.int32), postorder, parent)
    return postorder, parent


@kernel
def _postordered_tree(graph: Graph, perm: Ints, postorder: Ints, new_parent: Ints) -> None:
    parent, rank = filled(len(perm), NONE, np.int32), scratch(len(perm), np.int32)
    _find_parents(graph, perm, parent)
    rank_in_postorder(parent, rank)
    for column in range(len(perm)):
        postorder[rank[column]] = column
        new_parent[rank[column]] = NONE if parent[column] == NONE else rank[parent[column]]


@inlined
def _find_parents(graph: Graph, perm: Ints, parent: Ints) -> None:
    """Liu's algorithm with path compression (1986), in O(nnz log n)."""
    n = len(perm)
    inverse, shortcut, earlier = scratch(n, np.int32), filled(n, NONE, np.int32), scratch(n + 1, np.int32)
    invert(perm, inverse)
    for row in range(n):
        prefetch_list(graph, perm, row)
        for k in range(neighbours_between(graph, perm[row], inverse, (0, row), earlier)):
            column = earlier[k]
            while column < row:
                above, shortcut[column] = shortcut[column], row
                if above == NONE:
                    parent[column] = row
                    break
                column = above


def subtree_sums(parent: Ints, weight: Floats) -> Floats:
    _add_along_edges(parent, total := weight.astype(float), True)
    return total


def path_sums(parent: Ints, weight: Floats) -> Floats:
    """The weight of each node's path to its root."""
    _add_along_edges(parent, total := weight.astype(float), False)
    return total


@kernel
def _add_along_edges(parent: Ints, total: Floats, upwards: bool) -> None:
    for step in range(len(parent)):
        node = step if upwards else len(parent) - 1 - step
        if parent[node] != NONE:
            total[parent[node] if upwards else node] = total[node] + total[parent[node]]


def postorder_ranks(parent: Ints) -> Ints:
    _rank_in_postorder(parent, rank := np.empty_like(parent))
    return rank


@inlined
def rank_in_postorder(parent: Ints, rank: Ints) -> None:
    """Each node's place in the postorder that keeps siblings in their order. Uses no stack."""
    n = len(parent)
    size = filled(n, 1, np.int32)
    for node in range(n):
        if parent[node] != NONE:
            size[parent[node]] += size[node]
    # From the root down, each child takes the last free stretch of its parent's.
    free_end, roots_end = scratch(n, np.int32), n
    for node in range(n - 1, -1, -1):
        if parent[node] == NONE:
            rank[node] = roots_end - 1
            roots_end -= size[node]
        else:
            rank[node] = free_end[parent[node]] - 1
            free_end[parent[node]] -= size[node]
        free_end[node] = rank[node]


@kernel
def _rank_in_postorder(parent: Ints, rank: Ints) -> None:
    rank_in_postorder(parent, rank)
