"""Giving each unknown whose diagonal is too small to pivot on a partner, with which it can be eliminated.

A constraint has a good pivot once a strongly coupled neighbour of its own has been eliminated (Bridson, 2007), or it
forms a 2x2 pivot with one (Duff and Pralet, 2005). We match greedily, in O(nnz) time. Whatever that misses is found and
delayed by the first factorization.
"""

import numpy as np

from cholsolve.records import NONE, Flags, Floats, Graph, Ints
from cholsolve.runtime.jit import kernel
from cholsolve.symbolic.graph import adjacency
from cholsolve.symbolic.indexing import owners

SMALL = 0.01  # a diagonal entry, as a share of the largest in its row
STRONG = 0.2  # a coupling, likewise


def strengths_of(graph: Graph, sizes: Floats) -> Floats:
    """Each entry of a scaled matrix's absolute values, as a share of the largest in its row."""
    largest = np.maximum.reduceat(sizes, graph.indptr[:-1]) if len(sizes) else sizes
    return sizes / np.repeat(np.where(largest > 0, largest, 1), np.diff(graph.indptr))


def match(graph: Graph, strengths: Floats, is_small: Flags, visits: Ints, panel: Ints) -> Ints:
    """Each unknown's partner, or NONE. The small ones choose in the order of `visits`.

    Each takes its strongest free neighbour among those whose `panel` is no later than its own, or else the earliest.
    """
    partner = np.full(len(is_small), NONE, np.int32)
    _match(graph, strengths, visits[is_small[visits]].astype(np.int32), panel.astype(np.int32), partner)
    return partner


@kernel
def _match(graph: Graph, strengths: Floats, visits: Ints, panel: Ints, partner: Ints) -> None:
    for least in (STRONG, SMALL):
        for v in visits:
            best, best_key = NONE, np.inf
            for at in range(graph.indptr[v], graph.indptr[v + 1] if partner[v] == NONE else 0):
                other = graph.indices[at]
                key = 2.0 * max(panel[other], panel[v]) - strengths[at]
                if other != v and partner[other] == NONE and strengths[at] >= least and key < best_key:
                    best, best_key = other, key
            if best != NONE:
                partner[v], partner[best] = best, v


def with_pairs_joined(graph: Graph, partner: Ints) -> Graph:
    """The graph in which partners have each other's neighbours too, so that any ordering keeps them together."""
    n = len(partner)
    other = np.where(partner == NONE, np.arange(n, dtype=np.int32), partner)
    rows, columns = owners(np.diff(graph.indptr)), graph.indices
    rows, columns = np.concatenate([rows, rows, other[rows]]), np.concatenate([columns, other[columns], other[columns]])
    return adjacency(n, rows, columns)
