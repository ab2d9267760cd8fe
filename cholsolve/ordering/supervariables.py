"""Supervariables: sets of unknowns with the same neighbours, such as those of one mesh node (Ashcraft, 1995).

Their members can always be eliminated together. So we order a graph with one vertex for each set, and count its fill,
which is several times faster and no worse. Finding the sets takes O(nnz) time.
"""

import numpy as np

from cholsolve.records import NONE, EliminationTree, Graph, Ints, Order
from cholsolve.runtime.jit import as_int64, kernel
from cholsolve.symbolic.counts import counted_tree
from cholsolve.symbolic.graph import are_indistinguishable, contracted, prefetch_list, subgraph
from cholsolve.symbolic.indexing import offsets, owners, ranges, sorting_order

WORTH_COMPRESSING = 0.8  # runs per unknown


class Compressed:
    """A graph without loops that has one vertex for each supervariable, weighted by the number of its unknowns.

    `leader` gives, for each unknown, the first unknown of its set. Within a set they keep the order that they have in
    `unknowns`.
    """

    def __init__(self, graph: Graph, leader: Ints, unknowns: Ints, last: Ints, are_alike: bool = True) -> None:
        is_leader = leader == np.arange(len(leader), dtype=leader.dtype)
        if is_leader.all():
            self.vertex_of, self.weights, self._members = leader, np.ones(len(leader), np.int64), leader
        else:
            self.vertex_of = (np.cumsum(is_leader, dtype=np.int32) - 1)[leader]
            self.weights = np.bincount(self.vertex_of)
            self._members = unknowns[sorting_order(self.vertex_of[unknowns])]
        if are_alike:
            self.graph = subgraph(graph, np.flatnonzero(is_leader), loops=False)
        else:
            self.graph = contracted(graph, Graph(offsets(self.weights), self._members))
        self._last, self.is_last = self.vertex_of[last], np.zeros(len(self.weights), bool)
        self.is_last[self._last] = True

    def counted(self, order: Order) -> Order:
        """An order of the vertices that are not last, with those appended and with all its counts."""
        if order.counts is not None and not len(self._last):
            return order
        tree = counted_tree(self.graph, np.concatenate([order.vertices, self._last]), self.weights)
        return Order(tree.perm, tree.colcount)

    def tree_of(self, order: Order) -> EliminationTree:
        """The tree of the whole graph. The last vertices are appended to an order that lacks them."""
        if len(order.vertices) < len(self.weights):
            order = Order(np.concatenate([order.vertices, self._last]))
        tree = counted_tree(self.graph, order.vertices, self.weights, order.counts)
        return tree if len(self.weights) == len(self._members) else self._expanded(tree)

    def _expanded(self, tree: EliminationTree) -> EliminationTree:
        """The tree of the unknowns, in which each vertex of the given tree becomes a chain."""
        sizes = self.weights[tree.perm]
        first, vertex = offsets(sizes), owners(sizes)
        parent = np.arange(1, len(vertex) + 1, dtype=np.int32)
        parent[first[1:] - 1] = np.where(tree.parent == NONE, NONE, first[tree.parent])
        colcount = (tree.colcount + first[:-1])[vertex] - np.arange(len(vertex))
        perm = self._members[ranges(offsets(self.weights)[tree.perm], sizes)]
        return EliminationTree(perm, parent, colcount.astype(np.int32))


def compress(graph: Graph, last: Ints, partner: Ints | None = None) -> Compressed:
    """Find the supervariables. Each of the `last` unknowns stays alone, and each two partners form a set."""
    n = len(graph.indptr) - 1
    leader = np.full(n, NONE, np.int32)
    leader[last] = last
    paired = last[:0] if partner is None else np.flatnonzero(partner != NONE)
    if partner is not None:
        leader[paired] = np.minimum(paired, partner[paired])
    _find_leaders(graph, np.empty(n, np.int32), leader)
    return Compressed(graph, leader, np.arange(n, dtype=np.int32), last, are_alike=not len(paired))


def tree_in_order(graph: Graph, perm: Ints) -> EliminationTree:
    """The tree of a given order. Indistinguishable unknowns count as one only where they follow one another."""
    leader = np.empty_like(perm)
    if _lead_runs(graph, perm, leader) >= WORTH_COMPRESSING * len(perm):
        return counted_tree(graph, perm, np.ones(len(perm), np.int64))
    runs = Compressed(graph, leader, perm, last=perm[:0])
    return runs.tree_of(Order(runs.vertex_of[perm[leader[perm] == perm]]))


@kernel
def _lead_runs(graph: Graph, perm: Ints, leader: Ints) -> int:
    """Give each run of indistinguishable unknowns its first as the leader, and return the number of runs."""
    runs = 0
    for k in range(len(perm)):
        prefetch_list(graph, perm, k)
        follows = k > 0 and are_indistinguishable(graph, as_int64(perm[k - 1]), as_int64(perm[k]))
        leader[perm[k]], runs = leader[perm[k - 1]] if follows else perm[k], runs + (not follows)
    return runs


@kernel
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
        leader[v] = v
        for other in indices[indptr[v] : indptr[v + 1]]:
            if (
                checksum[other] == checksum[v]
                and leader[other] == NONE
                and are_indistinguishable(graph, v, as_int64(other))
            ):
                leader[other] = v
