"""Separators from distances (George and Liu, 1978; Ashcraft, Duff, Hogg, Scott and Thorne, 2016). Each takes O(edges)
time.

A landmark is a vertex from which we measure the distance to every other, by breadth-first search. The vertices at one
distance from a landmark form a separator. So do those for which the distances from two landmarks have one difference.
On grids these are slanted planes, which are smaller than the straight ones that multilevel methods find.
"""

import numpy as np

from cholsolve.ordering.subgraphs import LEFT, RIGHT, SEPARATOR, Subgraph, edges_of, merit_of
from cholsolve.records import Graph, Ints
from cholsolve.runtime.jit import as_int64, inlined, kernel, subroutine
from cholsolve.runtime.scratch import filled, scratch

UNREACHED = 2**31 - 1


def guess_separator(graph: Graph) -> int:
    """The vertices in a mesh's first separator, as a rule too many. It costs next to nothing.

    In three dimensions, the front of a search grows fourfold from a sixteenth of the vertices to half of them.
    """
    return 4 * _front_after(graph, (len(graph.indptr) - 1) // 16)


@kernel
def _front_after(graph: Graph, visits: int) -> int:
    n, found, root = len(graph.indptr) - 1, 0, 0
    is_found, queue = filled(n, 0, np.int8), scratch(n + 1, np.int32)
    for done in range(visits):
        while found == done:
            queue[found] = root
            found, is_found[root] = found + 1 - is_found[root], 1
            root += 1
        for neighbour in graph.indices[graph.indptr[queue[done]] : graph.indptr[queue[done] + 1]]:
            queue[found], found, is_found[neighbour] = neighbour, found + 1 - is_found[neighbour], 1
    return found - visits


@subroutine
def cut_by_landmark(subgraph: Subgraph, distances: Ints, known: int, sides: Ints) -> None:
    """Add a landmark to a connected subgraph, and set `sides` to the best cut that it gives, alone or with another.

    `distances` holds those from the `known` landmarks, one after another, and has room for more.
    """
    n, best = len(sides), -1.0
    new, level, reached_at = distances[known * n : (known + 1) * n], scratch(n, np.uint32), scratch(n + 1, np.uint32)
    _search(subgraph, _farthest(distances, known, new), new, reached_at)
    for old in range(-1, known):
        if old < 0:
            levels = new[reached_at[n - 1]] + 1
            for vertex in range(n):
                level[vertex], reached_at[vertex] = new[vertex], max(new[vertex] - 1, 0)
        else:
            levels = _number_levels(new, distances[old * n :], level)
            _lowest_levels(subgraph, level, reached_at)
        merit, chosen = _best_level(subgraph.weights, level, reached_at, levels)
        if merit > best:
            best = merit
            for vertex in range(n):
                sides[vertex] = (
                    LEFT if level[vertex] <= chosen else SEPARATOR if reached_at[vertex] <= chosen else RIGHT
                )


@inlined
def _farthest(distances: Ints, known: int, nearest: Ints) -> int:
    """The vertex whose nearest landmark is farthest away."""
    n, record = len(nearest), 0
    for vertex in range(n):
        nearest[vertex] = UNREACHED
    for landmark in range(known):
        for vertex in range(n):
            nearest[vertex] = min(nearest[vertex], distances[np.uint64(landmark * n + vertex)])
    for vertex in range(n):
        record = max(record, as_int64(nearest[vertex]) << 32 | vertex)
    return record & UNREACHED


@inlined
def _search(subgraph: Subgraph, root: int, distance: Ints, queue: Ints) -> None:
    """Set `distance` to the number of edges between each vertex and the root, with no branch to mispredict."""
    for vertex in range(len(distance)):
        distance[vertex] = UNREACHED
    distance[root], queue[0], found = 0, root, 1
    for done in range(len(distance)):
        further = distance[queue[done]] + 1
        for at in edges_of(subgraph, queue[done]):
            queue[np.uint64(found)] = neighbour = subgraph.indices[at]
            found, distance[neighbour] = found + (distance[neighbour] == UNREACHED), min(distance[neighbour], further)


@inlined
def _number_levels(new: Ints, old: Ints, level: Ints) -> int:
    """Number the differences from 0. Returns how many there are."""
    lowest = highest = new[0] - old[0]
    for vertex in range(len(new)):
        lowest, highest = min(lowest, new[vertex] - old[vertex]), max(highest, new[vertex] - old[vertex])
    for vertex in range(len(new)):
        level[vertex] = new[vertex] - old[vertex] - lowest
    return highest - lowest + 1


@inlined
def _lowest_levels(subgraph: Subgraph, level: Ints, reached_at: Ints) -> None:
    for vertex in range(len(level)):
        first = level[vertex]
        for at in edges_of(subgraph, vertex):
            first = min(first, level[subgraph.indices[at]])
        reached_at[vertex] = first


@inlined
def _best_level(weights: Ints, level: Ints, reached_at: Ints, levels: int) -> tuple[float, int]:
    """The merit of the best cut between two levels, and the last level on its left.

    If the levels up to k lie on the left, the separator is the vertices of later levels that have a neighbour among
    them. `reached_at` holds the lowest level among each vertex and its neighbours, so that one pass over the levels
    can weigh all these cuts.
    """
    weight, reached, total = filled(levels, 0, np.int32), filled(levels, 0, np.int32), 0
    for vertex in range(len(weights)):
        weight[level[vertex]] += weights[vertex]
        reached[reached_at[vertex]] += weights[vertex]
        total += weights[vertex]
    best, chosen, left, covered = 0.0, 0, 0, 0
    for step in range(len(weight)):
        left, covered = left + weight[step], covered + reached[step]
        merit = merit_of(left, total - covered, covered - left)
        if merit > best:
            best, chosen = merit, step
    return best, chosen
