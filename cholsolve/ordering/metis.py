"""Nested dissection by METIS (Karypis and Kumar, 1998)."""

import numpy as np

from cholsolve.records import Graph, Ints


def metis_order(graph: Graph, weights: Ints) -> Ints:
    """`weights` says how many unknowns each vertex stands for."""
    import pymetis  # slow to import, and small problems never need it

    if len(graph.indices) == 0:
        return np.arange(len(weights), dtype=np.int32)
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices.astype(np.int64))
    order, _ = pymetis.nested_dissection(adjacency, vweights=weights, options=pymetis.Options(compress=0))
    return np.asarray(order).astype(np.int32)
