"""The adjacency graph of a symmetric pattern."""

import numpy as np

from cholsolve.kernels.jit import kernel
from cholsolve.records import Graph, Ints
from cholsolve.symbolic.indexing import offsets, owners


def adjacency(n: int, rows: Ints, columns: Ints) -> Graph:
    """The graph of A + A^T, without loops or duplicates. It does not depend on the order of the entries."""
    indptr, indices = _sorted_without_duplicates(Graph(*_both_directions(n, rows, columns)))
    return Graph(indptr, indices[: indptr[n]])


def subgraph(graph: Graph, vertices: Ints) -> Graph:
    """The graph among some vertices, which are given in ascending order and numbered anew."""
    new_name = np.full(len(graph.indptr) - 1, -1, np.int32)
    new_name[vertices] = np.arange(len(vertices))
    tails, heads = new_name[owners(np.diff(graph.indptr))], new_name[graph.indices]
    kept = (tails >= 0) & (heads >= 0)
    return Graph(offsets(np.bincount(tails[kept], minlength=len(vertices))), heads[kept])


@kernel
def _both_directions(n: int, rows: Ints, columns: Ints) -> tuple[Ints, Ints]:
    end = np.zeros(n + 2, np.int64)
    for entry in range(len(rows)):
        if rows[entry] != columns[entry]:
            end[rows[entry] + 2] += 1
            end[columns[entry] + 2] += 1
    for v in range(n):
        end[v + 2] += end[v + 1]
    indices = np.empty(end[n + 1], np.int32)
    for entry in range(len(rows)):
        i, j = rows[entry], columns[entry]
        if i != j:
            indices[end[i + 1]], indices[end[j + 1]] = j, i
            end[i + 1] += 1
            end[j + 1] += 1
    return end[: n + 1], indices


@kernel
def _sorted_without_duplicates(graph: Graph) -> tuple[Ints, Ints]:
    """Drop repeated neighbours in place, then transpose, which sorts a symmetric graph's lists."""
    n = len(graph.indptr) - 1
    indptr, seen_by, kept = np.zeros(n + 1, np.int64), np.full(n, -1, np.int32), 0
    for v in range(n):
        for at in range(graph.indptr[v], graph.indptr[v + 1]):
            neighbour = graph.indices[at]
            graph.indices[kept] = neighbour
            kept += seen_by[neighbour] != v
            seen_by[neighbour] = v
        indptr[v + 1] = kept
    indices, filled = np.empty(kept, np.int32), np.full(n, 0, np.int32)
    for v in range(n):
        for at in range(indptr[v], indptr[v + 1]):
            neighbour = graph.indices[at]
            indices[indptr[neighbour] + filled[neighbour]] = v
            filled[neighbour] += 1
    return indptr, indices
