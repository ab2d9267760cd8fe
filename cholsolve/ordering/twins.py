"""Finding indistinguishable vertices, such as the unknowns of one mesh node (Ashcraft, 1995).

Ordering one of each set is faster, and no worse.
"""

import numpy as np

from cholsolve.kernels.jit import inlined, kernel
from cholsolve.records import NONE, Graph, Ints


@kernel
def find_leaders(graph: Graph) -> Ints:
    """For each vertex, the first one that has the same neighbours, counting each as its own neighbour."""
    n = len(graph.indptr) - 1
    leader, checksum = np.full(n, NONE, np.int32), np.zeros(n, np.int64)
    for v in range(n):
        total = v * v + v
        for at in range(graph.indptr[v], graph.indptr[v + 1]):
            total += np.int64(graph.indices[at]) * graph.indices[at] + graph.indices[at]
        checksum[v] = total
    for v in range(n):
        if leader[v] == NONE:
            leader[v] = v
            for at in range(graph.indptr[v], graph.indptr[v + 1]):
                other = graph.indices[at]
                if checksum[other] == checksum[v] and leader[other] == NONE and _are_twins(graph, v, other):
                    leader[other] = v
    return leader


@inlined
def _are_twins(graph: Graph, v: int, other: int) -> bool:
    """Whether two neighbours' sorted lists agree, apart from naming each other."""
    theirs, end = graph.indptr[other], graph.indptr[other + 1]
    if end - theirs != graph.indptr[v + 1] - graph.indptr[v]:
        return False
    for mine in range(graph.indptr[v], graph.indptr[v + 1]):
        if graph.indices[mine] != other:
            theirs += graph.indices[theirs] == v
            if graph.indices[theirs] != graph.indices[mine]:
                return False
            theirs += 1
    return True
