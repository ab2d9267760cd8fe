"""Nested dissection (George, 1973), finished by minimum fill (Ashcraft and Liu, 1998). It takes O(edges log n) time.

A separator is a set of vertices whose removal splits the graph. If it is eliminated last, the two sides cause no fill
in each other. Each side is split again in the same way, until the parts are small.

The separators do not fix the order by themselves. They only give each vertex a stage: first the vertices that lie in no
separator, and then the separators from the deepest to the topmost, a few levels at a time. Minimum fill then orders
each stage, and it sees the later stages as neighbours while it does so.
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
    """For each vertex in a separator, the number of separators above that one. The other vertices get NONE."""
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
    """The components that remain once some vertices are removed, and that are large enough to split.

    Each comes with its vertices' numbers in the whole graph, and with their distances from its first vertex.
    """
    joined, old_names, distances, bounds = components(subgraph, is_removed, LARGEST_LEAF)
    for first, end in bounds:
        indptr = joined.indptr[first : end + 1]
        part = Subgraph(indptr - indptr[0], joined.indices[indptr[0] : indptr[-1]], joined.weights[first:end])
        yield part, names[old_names[first:end]], distances[first:end]


def _find_cut(subgraph: Subgraph, distances: Ints) -> Cut:
    """Find a separator. A large one will be costly to factor, so it earns more attempts at finding a better one."""
    landmarks = Landmarks(subgraph, 2 + MOST_RETRIES, distances)
    cut = smoothed(subgraph, landmarks.next_sides())
    for retry in range(MOST_RETRIES):
        if cut.merit > 0 and cut.size**3 < FLOPS_PER_EDGE * 3**retry * len(subgraph.indices):
            break
        another = multilevel_cut(subgraph, retry // 2) if retry % 2 else smoothed(subgraph, landmarks.next_sides())
        cut = best_cut([cut, another])
    return cut
