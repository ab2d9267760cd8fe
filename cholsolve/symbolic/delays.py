"""Delaying columns that find no stable pivot in their panel, by moving them to a panel further up the tree.

A multifrontal solver does this as it factors. We change the structure instead, so that later steps pay nothing for it.
It takes about as long as the last steps of an analysis.
"""

import numpy as np

from cholsolve.records import NONE, Elimination, Graph, Ints
from cholsolve.symbolic.etree import postorder_ranks
from cholsolve.symbolic.indexing import owners, sorting_order
from cholsolve.symbolic.rows import find_rows, with_sorted_rows


def ancestors(parent: Ints, nodes: Ints, levels: Ints) -> Ints:
    """The node that many levels above each of some nodes, or its root if that is nearer."""
    for level in range(levels.max(initial=0)):
        nodes = np.where((level < levels) & (parent[nodes] != NONE), parent[nodes], nodes)
    return nodes


def move_columns(graph: Graph, elimination: Elimination, bounds: Ints, target: Ints) -> Elimination:
    """Put each column into its `target` panel, after those that were there. The panels start at `bounds`."""
    perm, supernodes, _ = elimination
    order = sorting_order(2 * target + (target != owners(np.diff(bounds))))
    panel = target[order]
    supernode = owners(np.diff(supernodes.first_column))[bounds[panel]]
    perm, first_column = perm[order], _starts(supernode)
    supernodes = find_rows(graph, perm, first_column)
    # A supernode that has lost columns may have lost its parent too, and subtrees must stay contiguous.
    if (np.diff(rank := postorder_ranks(supernodes.parent)) < 0).any():
        supernode = rank[owners(np.diff(first_column))]
        order = sorting_order(supernode)
        perm, panel = perm[order], panel[order]
        supernodes = find_rows(graph, perm, _starts(supernode[order]))
    return Elimination(perm, with_sorted_rows(supernodes), _starts(panel))


def _starts(labels: Ints) -> Ints:
    """Where each run of equal labels starts, and where the last ends."""
    return np.append(np.flatnonzero(np.diff(labels, prepend=NONE)), len(labels)).astype(np.int32)
