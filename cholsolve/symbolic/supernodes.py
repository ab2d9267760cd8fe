"""Supernodes: finding the fundamental ones, regrouping columns after a merge, and listing their rows."""

import numpy as np

from cholsolve.kernels.jit import kernel
from cholsolve.records import NONE, EliminationTree, Flags, Graph, Ints, Partition, Supernodes
from cholsolve.symbolic.etree import postorder_ranks
from cholsolve.symbolic.indexing import inverse_of, offsets, owners, ranges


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
    order = np.argsort(group, kind="stable")
    columns = ranges(offsets(partition.width)[order], partition.width[order])
    return columns, offsets(np.bincount(group, partition.width).astype(np.int64)).astype(np.int32)


def find_rows(graph: Graph, perm: Ints, first_column: Ints) -> Supernodes:
    """The symbolic factorization, for any partition of the columns, in O(nnz + rows listed)."""
    width = np.diff(first_column)
    inverse, supernode_of, parent = inverse_of(perm), owners(width), np.full(len(width), NONE, np.int32)
    heights = np.zeros(len(width), np.int64)
    _walk_row_subtrees(graph, perm, supernode_of[inverse], parent, heights, np.empty(0, np.int32))
    row_start = offsets(heights)
    rows = np.empty(row_start[-1], np.int32)
    _walk_row_subtrees(graph, perm, supernode_of[inverse], parent, row_start[:-1].copy(), rows)
    return Supernodes(first_column, parent, row_start, rows)


@kernel
def _walk_row_subtrees(graph: Graph, perm: Ints, supernode_of: Ints, parent: Ints, end: Ints, rows: Ints) -> None:
    """Append each row to the supernodes that hold it, or only count if `rows` is empty."""
    latest = np.full(len(parent), NONE, np.int32)
    for row in range(len(perm)):
        home, first = supernode_of[perm[row]], graph.indptr[perm[row]]
        for at in range(first - 1, graph.indptr[perm[row] + 1]):
            supernode = home if at < first else supernode_of[graph.indices[at]]
            while supernode <= home and latest[supernode] != row:
                latest[supernode] = row
                if len(rows):
                    rows[end[supernode]] = row
                end[supernode] += 1
                if supernode != home:
                    if parent[supernode] == NONE:
                        parent[supernode] = home
                    supernode = parent[supernode]
