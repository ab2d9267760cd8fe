"""The graph of a symmetric pattern. Unless a function says otherwise, each vertex is its own neighbour."""

import numpy as np

from cholsolve.records import NONE, Graph, Ints
from cholsolve.runtime.jit import inlined, kernel
from cholsolve.runtime.pointers import prefetch
from cholsolve.symbolic.indexing import offsets, owners, sizes_of

LISTS_AHEAD = 8


def adjacency(n: int, rows: Ints, columns: Ints) -> Graph:
    """The graph of A + A^T, without duplicates. It does not depend on the order of the entries."""
    indptr = offsets(np.bincount(rows, minlength=n) + np.bincount(columns, minlength=n))
    indices = np.empty(indptr[-1], np.int32)
    _list_both_ways(rows, columns, indptr[:-1].copy(), indices)
    _drop_duplicates(Graph(indptr, indices), np.full(n, NONE, np.int32))
    return transposed(Graph(indptr, indices[: indptr[-1]]), n)


def transposed(graph: Graph, n: int) -> Graph:
    """For each of n vertices, the lists that name it, in ascending order."""
    result = Graph(np.zeros(n + 2, np.int64), np.empty_like(graph.indices))
    _transpose(graph, result)
    return Graph(result.indptr[:-1], result.indices)


def subgraph(graph: Graph, vertices: Ints, loops: bool) -> Graph:
    """The graph among some vertices, which are given in ascending order and numbered anew."""
    new_name = np.full(len(graph.indptr) - 1, NONE, np.int32)
    new_name[vertices] = np.arange(len(vertices))
    room = sizes_of(graph.indptr)[vertices].sum()
    result = Graph(np.zeros(len(vertices) + 1, np.int64), np.empty(room, np.int32))
    _keep_named(graph, new_name, loops, result)
    return Graph(result.indptr, result.indices[: result.indptr[-1]])


def contracted(graph: Graph, sets: Graph) -> Graph:
    """The graph without loops that has one vertex for each set of vertices."""
    count, set_of = len(sets.indptr) - 1, np.empty(len(sets.indices), np.int32)
    set_of[sets.indices] = owners(sizes_of(sets.indptr))
    result = Graph(np.zeros(count + 1, np.int64), np.empty(len(graph.indices) + 1, np.int32))
    _unite_lists(graph, sets, set_of, np.full(count, NONE, np.int32), result)
    return transposed(Graph(result.indptr, result.indices[: result.indptr[-1]]), count)


@inlined
def prefetch_list(graph: Graph, perm: Ints, position: int) -> None:
    """For a loop through `perm`, ask for a list that it will soon reach."""
    last = len(perm) - 1
    prefetch(graph.indptr, perm[min(position + 2 * LISTS_AHEAD, last)])
    start = graph.indptr[perm[min(position + LISTS_AHEAD, last)]]
    for line in range(3):
        prefetch(graph.indices, start + 16 * line)


@inlined
def are_indistinguishable(graph: Graph, first: int, second: int) -> bool:
    """Whether two vertices have the same list."""
    indptr, indices = graph
    start, other_start, size = indptr[first], indptr[second], indptr[first + 1] - indptr[first]
    if indptr[second + 1] - other_start != size or indices[start] != indices[other_start]:
        return False
    differences = 0
    for k in range(size):
        differences |= indices[np.uint64(start + k)] ^ indices[np.uint64(other_start + k)]
    return differences == 0


@kernel
def _list_both_ways(rows: Ints, columns: Ints, end: Ints, indices: Ints) -> None:
    for entry in range(len(rows)):
        i, j = np.uint64(rows[entry]), np.uint64(columns[entry])
        indices[end[i]] = j
        end[i] += 1
        indices[end[j]] = i
        end[j] += 1


@kernel
def _drop_duplicates(graph: Graph, seen_by: Ints) -> None:
    kept = first = 0
    for v in range(len(seen_by)):
        for neighbour in graph.indices[first : graph.indptr[v + 1]]:
            graph.indices[kept] = neighbour
            kept += seen_by[neighbour] != v
            seen_by[neighbour] = v
        first, graph.indptr[v + 1] = graph.indptr[v + 1], kept


@kernel
def _unite_lists(graph: Graph, sets: Graph, set_of: Ints, seen_by: Ints, result: Graph) -> None:
    kept = 0
    for own in range(len(seen_by)):
        seen_by[own] = own
        for v in sets.indices[sets.indptr[own] : sets.indptr[own + 1]]:
            for neighbour in graph.indices[graph.indptr[v] : graph.indptr[v + 1]]:
                result.indices[np.uint64(kept)] = other = set_of[np.uint64(neighbour)]
                kept += seen_by[np.uint64(other)] != own
                seen_by[np.uint64(other)] = own
        result.indptr[own + 1] = kept


@kernel
def _transpose(graph: Graph, result: Graph) -> None:
    """`result.indptr` has one entry to spare, so that it can serve as the cursors."""
    end = result.indptr[1:]
    for name in graph.indices:
        end[np.uint64(name + 1)] += 1
    for v in range(1, len(end)):
        end[v] += end[v - 1]
    for v in range(len(graph.indptr) - 1):
        for name in graph.indices[graph.indptr[v] : graph.indptr[v + 1]]:
            result.indices[np.uint64(end[np.uint64(name)])] = v
            end[np.uint64(name)] += 1


@kernel
def _keep_named(graph: Graph, new_name: Ints, loops: bool, result: Graph) -> None:
    kept = 0
    for v in range(len(new_name)):
        if new_name[v] != NONE:
            for neighbour in graph.indices[graph.indptr[v] : graph.indptr[v + 1]]:
                result.indices[np.uint64(kept)] = name = new_name[np.uint64(neighbour)]
                kept += (name != NONE) & (loops | (neighbour != v))
            result.indptr[new_name[v] + 1] = kept
