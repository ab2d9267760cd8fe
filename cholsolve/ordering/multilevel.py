"""Separators by coarsening (Hendrickson and Leland, 1995; Karypis and Kumar, 1998). Each takes O(edges) time.

We merge strongly connected pairs of vertices, again and again, until a small graph of the same shape is left. That
graph is cut, and the cut is carried back through the finer graphs and smoothed in each. This finds the narrow necks
that distances miss, and it works on graphs that are not meshes.
"""

import numpy as np

from cholsolve.ordering.level_sets import cut_by_landmark
from cholsolve.ordering.smoothing import smooth
from cholsolve.ordering.subgraphs import Subgraph, count_edges, edges_of
from cholsolve.records import NONE, Ints
from cholsolve.runtime.jit import as_int64, inlined
from cholsolve.runtime.pointers import at, copy_numbers
from cholsolve.runtime.scratch import filled, scratch

COARSEST = 80  # vertices
LEAST_SHRINKAGE = 0.9
COARSE_LANDMARKS = 3
MOST_LEVELS = 40
ROOM = 4  # for all the coarser graphs together, in units of the given one


@inlined
def multilevel_cut(subgraph: Subgraph, seed: int, sides: Ints) -> tuple[float, int]:
    """Set `sides`, and return the merit and the separator's weight. Seeds other than 0 disturb the choice of pairs."""
    n, edges = len(sides), count_edges(subgraph)
    # The coarser graphs lie end to end in `coarser`. Graph k + 1 has the vertices bounds[k]:bounds[k + 1].
    coarser = Subgraph(
        scratch(ROOM * n + 1, np.uint64), scratch(ROOM * edges + 1, np.uint32), scratch(ROOM * n, np.int32)
    )
    strengths, bounds = scratch(ROOM * edges + 1, np.float32), filled(MOST_LEVELS + 1, 0, np.int64)
    coarse_names, pairs = scratch((ROOM + 1) * n, np.int32), scratch(2 * n, np.uint32)
    graph, depth, named, coarser.indptr[0] = subgraph, 0, 0, 0
    while len(graph.weights) > COARSEST and depth < MOST_LEVELS:
        names = coarse_names[named : named + len(graph.weights)]
        own_strengths = strengths[: len(strengths) if depth else 0]
        count = _pair_up(graph, own_strengths, seed, names, pairs)
        bounds[depth + 1] = bounds[depth] + count
        is_full = (
            bounds[depth + 1] > ROOM * n or as_int64(coarser.indptr[bounds[depth]]) + count_edges(graph) > ROOM * edges
        )
        if is_full or count >= LEAST_SHRINKAGE * len(names):
            break
        depth, named = depth + 1, named + len(names)
        coarse = Subgraph(
            coarser.indptr[bounds[depth - 1] :], coarser.indices, coarser.weights[bounds[depth - 1] : bounds[depth]]
        )
        _contract(graph, own_strengths, names, pairs, coarse, strengths)
        graph = coarse

    merit, weight = _cut_coarsest(graph, sides[: len(graph.weights)])
    for finer in range(depth - 1, -1, -1):
        graph = subgraph
        if finer:
            first = bounds[finer - 1]
            graph = Subgraph(coarser.indptr[first:], coarser.indices, coarser.weights[first : bounds[finer]])
        named -= len(graph.weights)
        for vertex in range(len(graph.weights) - 1, -1, -1):  # a vertex's coarse name is at most its own
            sides[vertex] = sides[np.uint32(coarse_names[named + vertex])]
        merit, weight = smooth(graph, sides[: len(graph.weights)])
    return merit, weight


@inlined
def _cut_coarsest(graph: Subgraph, sides: Ints) -> tuple[float, int]:
    distances, trial = scratch(COARSE_LANDMARKS * len(sides), np.int32), scratch(len(sides), np.int8)
    best, size = -1.0, 0
    for known in range(COARSE_LANDMARKS):
        cut_by_landmark(graph, distances, known, trial)
        merit, weight = smooth(graph, trial)
        if merit > best:
            best, size = merit, weight
            copy_numbers(at(sides, 0), at(trial, 0), len(sides))
    return best, size


@inlined
def _pair_up(subgraph: Subgraph, strengths: Ints, seed: int, coarse_name: Ints, pairs: Ints) -> int:
    """A vertex that finds no partner is paired with itself. Returns the number of pairs.

    `strengths` says how many edges each edge stands for, and is empty if that is one.
    """
    count, total = 0, 0
    for vertex in range(len(coarse_name)):
        coarse_name[vertex], total = NONE, total + subgraph.weights[vertex]
    for vertex in range(len(coarse_name)):
        if coarse_name[vertex] != NONE:
            continue
        partner, best, room = vertex, 0.0, total * (1.5 / COARSEST) - subgraph.weights[vertex]
        for edge in edges_of(subgraph, vertex):
            other = subgraph.indices[edge]
            noise = (np.int64(edge) * seed * 0x9E3779B1 >> 16) & 255
            pull = (strengths[edge] if len(strengths) else 1.0) * (1024 + noise) / subgraph.weights[other]
            if (coarse_name[other] == NONE) & (subgraph.weights[other] <= room) & (pull > best):
                partner, best = as_int64(other), pull
        coarse_name[vertex] = coarse_name[partner] = count
        pairs[2 * count], pairs[2 * count + 1], count = vertex, partner, count + 1
    return count


@inlined
def _contract(
    subgraph: Subgraph, strengths: Ints, coarse_name: Ints, pairs: Ints, coarse: Subgraph, sums: Ints
) -> None:
    """Build the graph that has one vertex for each pair. Parallel edges are merged, and `sums` counts them."""
    end, nowhere, listed_at = as_int64(coarse.indptr[0]), len(sums) - 1, filled(len(coarse.weights), NONE, np.int64)
    for vertex in range(len(listed_at)):
        first, listed_at[vertex], weight = end, nowhere, 0  # the edge within the pair is dropped
        for member in range(2 * vertex, 2 * vertex + 1 + (pairs[2 * vertex] != pairs[2 * vertex + 1])):
            weight += subgraph.weights[pairs[member]]
            for edge in edges_of(subgraph, pairs[member]):
                neighbour = np.uint32(coarse_name[subgraph.indices[edge]])
                coarse.indices[np.uint64(end)], sums[np.uint64(end)] = neighbour, 0
                is_new = listed_at[neighbour] < first
                listed_at[neighbour] = place = end if is_new else listed_at[neighbour]
                sums[np.uint64(place)] += strengths[edge] if len(strengths) else np.float32(1)
                end += is_new
        coarse.indptr[vertex + 1], coarse.weights[vertex], listed_at[vertex] = end, weight, NONE
