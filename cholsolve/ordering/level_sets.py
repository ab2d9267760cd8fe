"""Separators from distances (George and Liu, 1978; Ashcraft, Duff, Hogg, Scott and Thorne, 2016). Each takes O(edges)
time.

A landmark is a vertex from which we measure the distance to every other, by breadth-first search. The vertices at one
distance from a landmark form a separator. So do those for which the distances from two landmarks have one difference.
On grids these are slanted planes, which are smaller than the straight ones that multilevel methods find.
"""

import numpy as np

from cholsolve.ordering.subgraphs import LEFT, RIGHT, SEPARATOR, Subgraph, edges_of, merit_of
from cholsolve.records import NONE, Ints
from cholsolve.runtime.jit import inlined, kernel


class Landmarks:
    """Vertices of a connected subgraph, each as far as can be from those before it."""

    def __init__(self, subgraph: Subgraph, most: int, first_distances: Ints | None = None) -> None:
        n = len(subgraph.weights)
        self._subgraph, self._known = subgraph, 0
        # Row 0 stays 0, so that plain distances are differences too.
        self._distances = np.zeros((most + 1, n), np.int32)
        self._scratch = np.empty((4, n + 1), np.uint32)
        if first_distances is not None:
            self._distances[1], self._known = first_distances, 1

    def next_sides(self) -> Ints:
        """Add a landmark, and return the best of the cuts that it brings."""
        self._known += 1
        sides = np.empty(len(self._subgraph.weights), np.int8)
        _add_landmark(self._subgraph, self._distances, self._known, self._scratch, sides)
        return sides


@kernel
def _add_landmark(subgraph: Subgraph, distances: Ints, new: int, scratch: Ints, sides: Ints) -> None:
    """Fill in `distances[new]`, and set `sides` to the best cut that it gives, alone or with an older landmark."""
    level, reached_at = scratch[0], scratch[1]
    _search(subgraph, _farthest(distances, new), distances[new], scratch[0])
    best = -1.0
    for old in range(new):
        levels = _number_levels(distances[new], distances[old], level)
        merit, chosen = _best_level(subgraph, level, reached_at, scratch[2, :levels], scratch[3, :levels])
        if merit > best:
            best = merit
            for vertex in range(len(sides)):
                sides[vertex] = (
                    LEFT if level[vertex] <= chosen else SEPARATOR if reached_at[vertex] <= chosen else RIGHT
                )


@inlined
def _farthest(distances: Ints, known: int) -> int:
    """The vertex whose nearest landmark is farthest away."""
    farthest = record = 0
    for vertex in range(distances.shape[1]):
        nearest = distances[known - 1, vertex]
        for landmark in range(1, known - 1):
            nearest = min(nearest, distances[landmark, vertex])
        if nearest >= record:
            farthest, record = vertex, nearest
    return farthest


@inlined
def _search(subgraph: Subgraph, root: int, distance: Ints, queue: Ints) -> None:
    """Set `distance` to the number of edges between each vertex and the root."""
    for vertex in range(len(distance)):
        distance[vertex] = NONE
    distance[root], queue[0], found = 0, root, 1
    for done in range(len(distance)):
        further = distance[queue[done]] + 1
        for at in edges_of(subgraph, queue[done]):
            neighbour = subgraph.indices[at]
            if distance[neighbour] == NONE:
                distance[neighbour], queue[np.uint64(found)] = further, neighbour
                found += 1


@inlined
def _number_levels(new: Ints, old: Ints, level: Ints) -> int:
    """Number the differences from 0, halved if there would be more than n + 1. Returns how many there are."""
    lowest = highest = new[0] - old[0]
    for vertex in range(len(new)):
        lowest, highest = min(lowest, new[vertex] - old[vertex]), max(highest, new[vertex] - old[vertex])
    halvings = highest - lowest > len(new)
    for vertex in range(len(new)):
        level[vertex] = (new[vertex] - old[vertex] - lowest) >> halvings
    return ((highest - lowest) >> halvings) + 1


@inlined
def _best_level(subgraph: Subgraph, level: Ints, reached_at: Ints, weight: Ints, reached: Ints) -> tuple[float, int]:
    """The merit of the best cut between two levels, and the last level on its left.

    If the levels up to k lie on the left, the separator is the vertices of later levels that have a neighbour among
    them. `reached_at` receives the lowest level among each vertex and its neighbours, so that one pass over the levels
    can weigh all these cuts.
    """
    for step in range(len(weight)):
        weight[step] = reached[step] = 0
    total = 0
    for vertex in range(len(subgraph.weights)):
        first = level[vertex]
        for at in edges_of(subgraph, vertex):
            first = min(first, level[subgraph.indices[at]])
        reached_at[vertex] = first
        weight[level[vertex]] += subgraph.weights[vertex]
        reached[first] += subgraph.weights[vertex]
        total += subgraph.weights[vertex]
    best, chosen, left, covered = 0.0, 0, 0, 0
    for step in range(len(weight)):
        left, covered = left + weight[step], covered + reached[step]
        merit = merit_of(left, total - covered, covered - left)
        if merit > best:
            best, chosen = merit, step
    return best, chosen
