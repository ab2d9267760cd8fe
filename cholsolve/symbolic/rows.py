"""The symbolic factorization: the rows of every supernode, in O(nnz + rows listed)."""

import numpy as np

from cholsolve.records import NONE, Graph, Ints, Supernodes
from cholsolve.runtime.jit import as_int64, kernel
from cholsolve.runtime.scratch import filled, scratch
from cholsolve.symbolic.graph import are_indistinguishable, prefetch_list, transposed
from cholsolve.symbolic.indexing import inverse_of, invert, label_ranges

ROWS_PER_COLUMN = 32  # a guess that meshes stay below


def find_rows(graph: Graph, perm: Ints, first_column: Ints) -> Supernodes:
    """Works for any partition of the columns. Each supernode lists its own columns, then the rest unsorted."""
    count, room = len(first_column) - 1, ROWS_PER_COLUMN * len(perm) + 1
    while True:  # room that is never written to costs nothing
        found = Supernodes(
            first_column, np.empty(count, np.int32), np.zeros(count + 1, np.int64), np.empty(room, np.int32)
        )
        if _unite(graph, perm, found):
            return found._replace(rows=found.rows[: found.row_start[-1]])
        room *= 8


def with_sorted_rows(supernodes: Supernodes, order: Ints | None = None) -> Supernodes:
    """Sort the lists, after renumbering the columns if they have been put in a new order within their supernodes."""
    rows = supernodes.rows if order is None else inverse_of(order)[supernodes.rows]
    holders = transposed(Graph(supernodes.row_start, rows), int(supernodes.first_column[-1]))
    return supernodes._replace(rows=transposed(holders, len(supernodes.parent)).indices)


def stored_sizes(supernodes: Supernodes) -> tuple[int, int]:
    """The entries of L and the sum of its squared column counts, both with the zeros that merging stores."""
    width, height = np.diff(supernodes.first_column).astype(float), np.diff(supernodes.row_start).astype(float)
    mean = height - (width - 1) / 2
    return round((width * mean).sum()), round((width * (mean**2 + (width**2 - 1) / 12)).sum())


@kernel
def _unite(graph: Graph, perm: Ints, supernodes: Supernodes) -> bool:
    """A supernode has the rows of its columns of A, and those of its children. Returns whether they all fit."""
    (first_column, parent, row_start, rows), n, count, end = supernodes, len(perm), len(supernodes.parent), 0
    inverse, supernode_of, listed_by = scratch(n, np.int32), scratch(n, np.int32), filled(n, NONE, np.int32)
    first_child, next_sibling = filled(count, NONE, np.int32), scratch(count, np.int32)
    invert(perm, inverse)
    label_ranges(first_column, supernode_of)
    for supernode in range(count):
        first, last, parent[supernode] = first_column[supernode], first_column[supernode + 1] - 1, NONE
        if end + n - first >= len(rows):
            return False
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
    return True
