"""Nested dissection (George, 1973), finished by minimum fill (Ashcraft and Liu, 1998), in O(edges log n).

Separators only say in which stage a vertex is eliminated. Within a stage the greedy method chooses, and it knows of
the separators to come.
"""

from collections.abc import Iterator

import numpy as np

from cholsolve.ordering.amd import DAMPED_FILL, amd_order
from cholsolve.ordering.dense_rows import dense_rows
from cholsolve.ordering.level_sets import Landmarks
from cholsolve.ordering.multilevel import multilevel_cut
from cholsolve.ordering.smoothing import smoothed
from cholsolve.ordering.subgraphs import SEPARATOR, Cut, Subgraph, best_cut, components
from cholsolve.records import NONE, Flags, Graph, Ints

LARGEST_LEAF = 200  # vertices
LEVELS_PER_STAGE = 4
MOST_RETRIES = 6
FLOPS_PER_EDGE = 5  # a separator whose cube is this many times the subgraph's edges earns a retry; 3x that, another


def dissection_order(graph: Graph, weights: Ints, is_last: Flags) -> Ints:
    """Order the vertices that are not last. `weights` says how many unknowns each stands for."""
    level = _separator_levels(graph, weights, is_last | dense_rows(graph)) // LEVELS_PER_STAGE
    stages = np.where(level == NONE, 0, level.max(initial=0) + 1 - level)
    return amd_order(graph, weights, is_last, DAMPED_FILL, stages)


def _separator_levels(graph: Graph, weights: Ints, is_left_out: Flags) -> Ints:
    """How many separators lie above each vertex's own, or NONE for a vertex in none."""
    level = np.full(len(weights), NONE, np.int32)
    whole = Subgraph(graph.indptr.view(np.uint64), graph.indices.view(np.uint32), weights.astype(np.int32))
    names = np.arange(len(weights), dtype=np.uint32)
    pending = [(0, *part) for part in _large_parts(whole, names, is_left_out)]
    while pending:
        depth, subgraph, names, distances = pending.pop()
        cut = _find_cut(subgraph, distances)
        if cut.merit > 0:
            is_separator = cut.sides == SEPARATOR
            level[names[is_separator]] = depth
            pending += [(depth + 1, *part) for part in _large_parts(subgraph, names, is_separator)]
    return level


def _large_parts(subgraph: Subgraph, names: Ints, is_removed: Flags) -> Iterator[tuple[Subgraph, Ints, Ints]]:
    """The components that are worth cutting, with their vertices' names and distances from the first."""
    joined, old_names, distances, bounds = components(subgraph, is_removed, LARGEST_LEAF)
    for first, end in bounds:
        indptr = joined.indptr[first : end + 1]
        part = Subgraph(indptr - indptr[0], joined.indices[indptr[0] : indptr[-1]], joined.weights[first:end])
        yield part, names[old_names[first:end]], distances[first:end]


def _find_cut(subgraph: Subgraph, distances: Ints) -> Cut:
    """Try the harder, the more the separator will cost to factor."""
    landmarks = Landmarks(subgraph, 2 + MOST_RETRIES, distances)
    cut = smoothed(subgraph, landmarks.next_sides())
    for retry in range(MOST_RETRIES):
        if cut.merit > 0 and cut.size**3 < FLOPS_PER_EDGE * 3**retry * len(subgraph.indices):
            break
        another = multilevel_cut(subgraph, retry // 2) if retry % 2 else smoothed(subgraph, landmarks.next_sides())
        cut = best_cut([cut, another])
    return cut
