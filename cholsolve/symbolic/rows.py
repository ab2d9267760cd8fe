"""The symbolic factorization: the rows of every supernode, in O(nnz + rows listed)."""

import numpy as np

from cholsolve.records import NONE, Graph, Ints, Supernodes
from cholsolve.runtime.jit import as_int64, kernel
from cholsolve.symbolic.graph import are_indistinguishable, prefetch_list, transposed
from cholsolve.symbolic.indexing import inverse_of, owners


def find_rows(graph: Graph, perm: Ints, first_column: Ints) -> Supernodes:
    """Works for any partition of the columns. Each supernode lists its own columns, then the rest unsorted."""
    parent, row_start, rows = _unite(graph, perm, inverse_of(perm), first_column, owners(np.diff(first_column)))
    return Supernodes(first_column, parent, row_start, rows)


def with_sorted_rows(supernodes: Supernodes, order: Ints | None = None) -> Supernodes:
    """Sort the lists, after renumbering the columns if they have been put in a new order within their supernodes."""
    rows = supernodes.rows if order is None else inverse_of(order)[supernodes.rows]
    holders = transposed(Graph(supernodes.row_start, rows), int(supernodes.first_column[-1]))
    return supernodes._replace(rows=transposed(holders, len(supernodes.parent)).indices)


@kernel
def _unite(graph: Graph, perm: Ints, inverse: Ints, first_column: Ints, supernode_of: Ints) -> tuple[Ints, Ints, Ints]:
    """A supernode has the rows of its columns of A, and those of its children."""
    n, count = len(perm), len(first_column) - 1
    parent, listed_by = np.full(count, NONE, np.int32), np.full(n, NONE, np.int32)
    first_child, next_sibling = np.full(count, NONE, np.int32), np.full(count, NONE, np.int32)
    row_start, rows, end = np.zeros(count + 1, np.int64), np.empty(4 * n + 1, np.int32), 0
    for supernode in range(count):
        first, last = first_column[supernode], first_column[supernode + 1] - 1
        if end + n - first >= len(rows):
            rows, full = np.empty(2 * len(rows), np.int32), rows
            for at in range(end):
                rows[at] = full[at]
        for column in range(first, last + 1):
            rows[end], end = column, end + 1
        below = end
        for column in range(first, last + 1):
            prefetch_list(graph, perm, as_int64(column))
            if column > first and are_indistinguishable(graph, as_int64(perm[column - 1]), as_int64(perm[column])):
                continue
            for at in range(np.uint64(graph.indptr[perm[column]]), np.uint64(graph.indptr[perm[column] + 1])):
                rows[np.uint64(end)] = row = inverse[np.uint64(graph.indices[at])]
                end += (row > last) & (listed_by[np.uint64(row)] != supernode)
                listed_by[np.uint64(row)] = supernode
        child = first_child[supernode]
        while child != NONE:
            for at in range(np.uint64(row_start[child]), np.uint64(row_start[child + 1])):
                rows[np.uint64(end)] = row = rows[at]
                end += (row > last) & (listed_by[np.uint64(row)] != supernode)
                listed_by[np.uint64(row)] = supernode
            child = next_sibling[child]
        row_start[supernode + 1] = end
        if below < end:
            nearest = rows[below]
            for at in range(np.uint64(below), np.uint64(end)):
                nearest = min(nearest, rows[at])
            parent[supernode] = above = supernode_of[nearest]
            next_sibling[supernode], first_child[above] = first_child[above], supernode
    return parent, row_start, rows[:end]
