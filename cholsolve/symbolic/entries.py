"""Pairing a symmetric matrix's entries with their mirror images, and with the permuted lower triangle."""

import numpy as np

from cholsolve.records import NONE, Graph, Ints, Symmetry
from cholsolve.runtime.jit import kernel
from cholsolve.symbolic.graph import prefetch_list
from cholsolve.symbolic.indexing import index_type, lower_bound, owners


def find_symmetry(graph: Graph) -> Symmetry | None:
    """None unless the lists are sorted, free of duplicates, symmetric, and hold the whole diagonal."""
    n, stored = len(graph.indptr) - 1, len(graph.indices)
    if stored < n:
        return None
    kind = index_type(stored)
    symmetry = Symmetry(graph.indptr, graph.indptr[:-1].astype(kind), np.empty((stored - n) // 2, kind))
    return symmetry if _pair_up(symmetry, graph.indices) else None


@kernel
def _pair_up(symmetry: Symmetry, indices: Ints) -> bool:
    """Find each entry's mirror image, in O(nnz) time. Returns False if the pattern is not canonical.

    Going down the rows, we meet the mirror images of row j's lower entries in the order of their columns. So one cursor
    for each row is enough to pair them, and it ends on that row's diagonal entry.
    """
    indptr, cursor, mirrors = symmetry
    paired = 0
    for i in range(len(cursor)):
        if (
            cursor[i] == indptr[i + 1]
            or indices[cursor[i]] != i
            or paired + indptr[i + 1] - cursor[i] - 1 > len(mirrors)
        ):
            return False
        for at in range(np.uint64(cursor[i] + 1), np.uint64(indptr[i + 1])):
            j = np.uint64(indices[at])
            mirror = cursor[j]
            if indices[at] <= indices[at - np.uint64(1)] or mirror == indptr[j + np.uint64(1)] or indices[mirror] != i:
                return False
            mirrors[paired], cursor[j], paired = mirror, mirror + 1, paired + 1
    return True


def graph_of(symmetry: Symmetry) -> Graph:
    """The graph that `find_symmetry` was given."""
    indices = owners(np.diff(symmetry.indptr))
    swap_mirrors(symmetry, indices)
    return Graph(symmetry.indptr, indices)


def mirrors_of(symmetry: Symmetry, places: Ints) -> Ints:
    mirrors = np.arange(symmetry.indptr[-1], dtype=places.dtype)
    swap_mirrors(symmetry, mirrors)
    return mirrors[places]


@kernel
def swap_mirrors(symmetry: Symmetry, values: Ints) -> None:
    k = 0
    for i in range(len(symmetry.diagonal)):
        for at in range(np.uint64(symmetry.diagonal[i] + 1), np.uint64(symmetry.indptr[i + 1])):
            mirror, k = np.uint64(symmetry.mirrors[k]), k + 1
            values[at], values[mirror] = values[mirror], values[at]


def lower_triangle(graph: Graph, symmetry: Symmetry, perm: Ints, inverse: Ints) -> Graph:
    """For each column of the permuted lower triangle, the places in the graph of its mirror images.

    Those all lie in one row, so reading them is quick. The diagonal comes first.
    """
    size, kind = len(perm) + len(symmetry.mirrors), symmetry.diagonal.dtype
    lower = Graph(np.zeros(len(perm) + 1, kind), np.empty(size + 1, kind))
    _list_lower(graph, symmetry.diagonal, perm, inverse, lower)
    return Graph(lower.indptr, lower.indices[:size])


@kernel
def _list_lower(graph: Graph, diagonal: Ints, perm: Ints, inverse: Ints, lower: Graph) -> None:
    (indptr, indices), kept = graph, 0
    for column in range(len(perm)):
        prefetch_list(graph, perm, column)
        lower.indices[kept] = diagonal[perm[column]]
        kept += 1
        for at in range(np.uint64(indptr[perm[column]]), np.uint64(indptr[perm[column] + 1])):
            lower.indices[np.uint64(kept)] = at
            kept += inverse[np.uint64(indices[at])] > column
        lower.indptr[column + 1] = kept


def find_slots(graph: Graph, rows: Ints, columns: Ints) -> Ints:
    """Each entry's place in the graph, or NONE."""
    slots = np.empty(len(rows), index_type(len(graph.indices)))
    _search(graph, rows, columns, slots)
    return slots


@kernel
def _search(graph: Graph, rows: Ints, columns: Ints, slots: Ints) -> None:
    row, start, end, at = NONE, 0, 0, 0
    for entry in range(len(rows)):
        column, at = columns[entry], at + 1
        if rows[entry] != row:
            row = rows[entry]
            start, end = graph.indptr[np.uint32(row)], graph.indptr[np.uint32(row + 1)]
            at = start
        if at >= end or graph.indices[np.uint64(at)] != column:  # in sorted input, it is the next place
            at = lower_bound(graph.indices, start, end, column)
            if at == end or graph.indices[np.uint64(at)] != column:
                slots[entry], at = NONE, at - 1
                continue
        slots[entry] = at
