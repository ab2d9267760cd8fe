"""Indistinguishable vertices, such as the unknowns of one mesh node (Ashcraft, 1995).

Ordering one of each set, and counting its fill, is several times faster and no worse.
"""

from collections.abc import Callable

import numpy as np

from cholsolve.kernels.jit import lean_kernel
from cholsolve.records import NONE, EliminationTree, Flags, Graph, Ints
from cholsolve.symbolic.counts import counted_tree
from cholsolve.symbolic.graph import subgraph
from cholsolve.symbolic.indexing import offsets, owners, ranges

Method = Callable[[Graph, Ints, Flags], Ints]  # from a graph, its weights and the vertices to leave out


class Compressed:
    """A graph without loops that has one vertex for each set of twins. The `last` unknowns have no twins."""

    def __init__(self, graph: Graph, last: Ints) -> None:
        n = len(graph.indptr) - 1
        leader = np.full(n, NONE, np.int32)
        leader[last] = last
        _find_leaders(graph, np.empty(n, np.int32), leader)
        is_leader = leader == np.arange(n)
        vertex_of = (np.cumsum(is_leader, dtype=np.int32) - 1)[leader]
        self.graph = subgraph(graph, np.flatnonzero(is_leader), loops=False)
        self.weights = np.bincount(vertex_of)
        self._members, self._last = np.argsort(vertex_of, kind="stable").astype(np.int32), vertex_of[last]

    def ordered_by(self, method: Method) -> EliminationTree:
        """The tree of the whole graph, with the vertices other than the last ones ordered by `method`."""
        is_last = np.zeros(len(self.weights), bool)
        is_last[self._last] = True
        order = np.concatenate([method(self.graph, self.weights, is_last), self._last])
        tree = counted_tree(self.graph, order, self.weights)
        return tree if len(order) == len(self._members) else self._expanded(tree)

    def _expanded(self, tree: EliminationTree) -> EliminationTree:
        """Each vertex becomes a chain of its twins."""
        sizes = self.weights[tree.perm]
        first, vertex = offsets(sizes), owners(sizes)
        parent = np.arange(1, len(vertex) + 1, dtype=np.int32)
        parent[first[1:] - 1] = np.where(tree.parent == NONE, NONE, first[tree.parent])
        colcount = (tree.colcount + first[:-1])[vertex] - np.arange(len(vertex))
        perm = self._members[ranges(offsets(self.weights)[tree.perm], sizes)]
        return EliminationTree(perm, parent, colcount.astype(np.int32))


@lean_kernel
def _find_leaders(graph: Graph, checksum: Ints, leader: Ints) -> None:
    """Give each vertex that has none yet a leader: the first vertex with the same list."""
    indptr, indices = graph
    for v in range(len(leader)):
        total = np.int32(0)
        for at in range(np.uint64(indptr[v]), np.uint64(indptr[v + 1])):
            total = np.int32(total + indices[at] * indices[at])
        checksum[v] = total
    for v in range(len(leader)):
        if leader[v] != NONE:
            continue
        leader[v], size = v, indptr[v + 1] - indptr[v]
        for other in indices[indptr[v] : indptr[v + 1]]:
            if checksum[other] == checksum[v] and leader[other] == NONE and indptr[other + 1] - indptr[other] == size:
                differences = 0
                for k in range(size):
                    differences |= indices[np.uint64(indptr[v] + k)] ^ indices[np.uint64(indptr[other] + k)]
                if differences == 0:
                    leader[other] = v
