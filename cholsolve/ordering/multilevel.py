"""Separators by coarsening (Hendrickson and Leland, 1995; Karypis and Kumar, 1998). Each takes O(edges) time.

We merge strongly connected pairs of vertices, again and again, until a small graph of the same shape is left. That
graph is cut, and the cut is carried back through the finer graphs and smoothed in each. This finds the narrow necks
that distances miss, and it works on graphs that are not meshes.
"""

import numpy as np

from cholsolve.ordering.level_sets import Landmarks
from cholsolve.ordering.smoothing import smoothed
from cholsolve.ordering.subgraphs import Cut, Subgraph, best_cut, edges_of, empty_subgraph
from cholsolve.records import NONE, Ints
from cholsolve.runtime.jit import as_int64, kernel

COARSEST = 80  # vertices
LEAST_SHRINKAGE = 0.9
COARSE_LANDMARKS = 3


def multilevel_cut(subgraph: Subgraph, seed: int, strengths: Ints | None = None) -> Cut:
    """`strengths` says how many edges each stands for. Seeds other than 0 disturb the choice of pairs."""
    n = len(subgraph.weights)
    if n > COARSEST:
        strengths = np.ones(len(subgraph.indices), np.float32) if strengths is None else strengths
        coarse_name, pairs = np.full(n, NONE, np.int32), np.empty((n, 2), np.uint32)
        count = _pair_up(subgraph, strengths, seed, coarse_name, pairs)
        if count < LEAST_SHRINKAGE * n:
            coarse, coarse_strengths = empty_subgraph(count, len(strengths)), np.empty(len(strengths) + 1, np.float32)
            _contract(subgraph, strengths, coarse_name, pairs, np.full(count, NONE), coarse, coarse_strengths)
            return smoothed(subgraph, multilevel_cut(coarse, seed, coarse_strengths).sides[coarse_name])
    landmarks = Landmarks(subgraph, COARSE_LANDMARKS)
    return best_cut(smoothed(subgraph, landmarks.next_sides()) for _ in range(COARSE_LANDMARKS))


@kernel
def _pair_up(subgraph: Subgraph, strengths: Ints, seed: int, coarse_name: Ints, pairs: Ints) -> int:
    """A vertex that finds no partner is paired with itself. Returns the number of pairs."""
    count, heaviest = 0, 0.0
    for weight in subgraph.weights:
        heaviest += weight * (1.5 / COARSEST)
    for vertex in range(len(coarse_name)):
        if coarse_name[vertex] != NONE:
            continue
        partner, best, room = vertex, 0.0, heaviest - subgraph.weights[vertex]
        for at in edges_of(subgraph, vertex):
            other = subgraph.indices[at]
            noise = (np.int64(at) * seed * 0x9E3779B1 >> 16) & 255
            pull = strengths[at] * (1024 + noise) / subgraph.weights[other]
            if (coarse_name[other] == NONE) & (subgraph.weights[other] <= room) & (pull > best):
                partner, best = as_int64(other), pull
        coarse_name[vertex] = coarse_name[partner] = count
        pairs[count, 0], pairs[count, 1], count = vertex, partner, count + 1
    return count


@kernel
def _contract(
    subgraph: Subgraph, strengths: Ints, coarse_name: Ints, pairs: Ints, listed_at: Ints, coarse: Subgraph, sums: Ints
) -> None:
    """Build the graph that has one vertex for each pair. Parallel edges are merged, and `sums` counts them."""
    end, nowhere = 0, len(sums) - 1
    for vertex in range(len(listed_at)):
        first, listed_at[vertex], weight = end, nowhere, 0  # the edge within the pair is dropped
        for member in range(1 + (pairs[vertex, 0] != pairs[vertex, 1])):
            weight += subgraph.weights[pairs[vertex, member]]
            for at in edges_of(subgraph, pairs[vertex, member]):
                neighbour = np.uint32(coarse_name[subgraph.indices[at]])
                coarse.indices[np.uint64(end)], sums[np.uint64(end)] = neighbour, 0
                is_new = listed_at[neighbour] < first
                listed_at[neighbour] = place = end if is_new else listed_at[neighbour]
                sums[np.uint64(place)] += strengths[at]
                end += is_new
        coarse.indptr[vertex + 1], coarse.weights[vertex], listed_at[vertex] = end, weight, NONE
