"""Nested dissection by METIS (Karypis and Kumar, 1998)."""

import numpy as np

from cholsolve.records import Flags, Graph, Ints
from cholsolve.symbolic.graph import subgraph

# How much the halves may differ, in thousandths. A large graph of low degree, like a finite-difference grid, has
# slanted separators that are much smaller than the balanced straight ones. Element meshes do not.
USUAL_IMBALANCE, GRID_IMBALANCE = 200, 400
GRID_VERTICES, GRID_DEGREE = 20_000, 8


def metis_order(graph: Graph, weights: Ints, is_last: Flags) -> Ints:
    """Order the vertices that are not last. `weights` says how many unknowns each stands for."""
    if not is_last.any():
        return _dissect(graph, weights)
    rest = np.flatnonzero(~is_last).astype(np.int32)
    return rest[_dissect(subgraph(graph, rest, loops=False), weights[rest])]


def _dissect(graph: Graph, weights: Ints) -> Ints:
    import pymetis  # slow to import, and small problems never need it

    if len(graph.indices) == 0:
        return np.arange(len(weights), dtype=np.int32)
    is_grid_like = len(weights) > GRID_VERTICES and len(graph.indices) < GRID_DEGREE * len(weights)
    options = pymetis.Options(compress=0, ufactor=GRID_IMBALANCE if is_grid_like else USUAL_IMBALANCE)
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices.astype(np.int64))
    order, _ = pymetis.nested_dissection(adjacency, vweights=weights, options=options)
    return np.asarray(order).astype(np.int32)
