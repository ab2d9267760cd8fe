"""The graphs that nested dissection cuts, and what makes a cut good."""

from typing import NamedTuple

import numpy as np

from cholsolve.records import Index, Ints
from cholsolve.runtime.jit import inlined

LEFT, RIGHT, SEPARATOR = 0, 1, 2  # a vertex's side
LEAST_SHARE = 0.08  # of the weight, on either side; it also bounds the depth of the dissection


class Subgraph(NamedTuple):
    """A graph without loops. Its indices are unsigned, which spares the kernels numba's test for negative ones.

    Many subgraphs may share one array of `indices`, so `indptr` need not start at 0.
    """

    indptr: Ints
    indices: Ints
    weights: Ints


@inlined
def edges_of(subgraph: Subgraph, vertex: Index) -> range:
    return range(subgraph.indptr[np.uint32(vertex)], subgraph.indptr[np.uint32(vertex + 1)])


@inlined
def count_edges(subgraph: Subgraph) -> int:
    return int(np.int64(subgraph.indptr[len(subgraph.weights)] - subgraph.indptr[0]))


@inlined
def merit_of(left: int, right: int, separator: int) -> float:
    """How good a cut is: about the pairs that it parts, per vertex of its separator. A light side makes it 0."""
    least = LEAST_SHARE * (left + right + separator)
    return max(left - least, 0.0) * max(right - least, 0.0) / max(separator, 1)
