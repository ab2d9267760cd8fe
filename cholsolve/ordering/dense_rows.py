"""Rows with far more entries than the rest, such as constraints on a whole surface, which are ordered last.

Minimum degree scans a row's list whenever it eliminates a neighbour, so a row of d entries costs about d^2. Leaving
the long rows out keeps the sum of those costs within a multiple of the number of edges.
"""

import numpy as np
import scipy.sparse as sp

from cholsolve.records import Flags, Graph, Ints
from cholsolve.runtime.libraries import prepare_import
from cholsolve.symbolic.indexing import sizes_of

LONG = 8  # times the mean degree
SCANS_PER_EDGE = 10  # what the long rows that stay in may cost
MOSTLY_FULL = 0.25  # the share of all pairs from which a graph fills in whatever its order


def dense_rows(graph: Graph) -> Flags:
    degree, edges = sizes_of(graph.indptr), float(graph.indptr[-1])
    limit = max(16.0, 10 * len(degree) ** 0.5)  # as in Amestoy, Davis and Duff (2004)
    if degree.max(initial=0) <= LONG * edges / max(len(degree), 1):
        return degree > limit
    long = np.sort(degree[(degree > LONG * edges / max(len(degree), 1)) & (degree <= limit)]).astype(float)
    affordable = np.searchsorted(np.cumsum(long**2), SCANS_PER_EDGE * edges)
    if affordable < len(long):  # rows of about one length all go or all stay
        limit = max(long[affordable] / 2, long[0] - 1)
    return degree > limit


def graph_after_elimination(graph: Graph, eliminated: Ints, kept: Ints) -> Graph | None:
    """The graph, without loops, among the `kept` vertices once the others are `eliminated`.

    Two are joined if they were, or if both touch one connected set of eliminated vertices. Returns None if the result
    would be so full that any order will do.
    """
    prepare_import("scipy.sparse.csgraph")
    from scipy.sparse.csgraph import connected_components

    n = len(graph.indptr) - 1
    edges = sp.csr_array((np.ones(len(graph.indices), bool), graph.indices, graph.indptr), shape=(n, n))
    count, component = connected_components(edges[eliminated][:, eliminated], directed=False)
    links = edges[kept][:, eliminated].tocoo()
    touches = sp.csr_array((links.data, (component[links.col], links.row)), shape=(count, len(kept)))
    if sizes_of(touches.indptr).max(initial=0) > (1 - MOSTLY_FULL) * len(kept):
        return None
    joined = sp.triu(touches.T @ touches + edges[kept][:, kept], 1)
    if 2 * joined.nnz > MOSTLY_FULL * len(kept) ** 2:
        return None
    joined = sp.csr_array(joined + joined.T)
    return Graph(joined.indptr.astype(np.int64), joined.indices.astype(np.int32))
