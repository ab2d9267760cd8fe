"""The graphs that nested dissection cuts, and what makes a cut good."""

from collections.abc import Iterable
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from cholsolve.records import Flags, Index, Ints
from cholsolve.runtime.jit import inlined, kernel

LEFT, RIGHT, SEPARATOR = 0, 1, 2  # a vertex's side
UNSEEN, REMOVED = -1, -2  # in place of a new name
LEAST_SHARE = 0.08  # of the weight, on either side; it also bounds the depth of the dissection


class Subgraph(NamedTuple):
    """A graph without loops. Its indices are unsigned, which spares the kernels numba's test for negative ones."""

    indptr: Ints
    indices: Ints
    weights: Ints


class Cut(NamedTuple):
    merit: float
    size: int  # the separator's weight
    sides: Ints


class Components(NamedTuple):
    """Connected subgraphs one after another, each numbered from 0 in breadth-first order."""

    joined: Subgraph
    names: Ints  # what each vertex was called before
    distances: Ints  # from the first vertex of its component
    bounds: Ints  # the first vertex of each, and the end


def best_cut(cuts: Iterable[Cut]) -> Cut:
    return max(cuts, key=attrgetter("merit"))


def empty_subgraph(vertices: int, edges: int) -> Subgraph:
    return Subgraph(np.zeros(vertices + 1, np.uint64), np.empty(edges + 1, np.uint32), np.empty(vertices, np.int32))


@inlined
def edges_of(subgraph: Subgraph, vertex: Index) -> range:
    return range(subgraph.indptr[np.uint64(vertex)], subgraph.indptr[np.uint64(vertex) + np.uint64(1)])


@inlined
def merit_of(left: int, right: int, separator: int) -> float:
    """How good a cut is: about the pairs that it parts, per vertex of its separator. A light side makes it 0."""
    least = LEAST_SHARE * (left + right + separator)
    return max(left - least, 0.0) * max(right - least, 0.0) / max(separator, 1)


def components(subgraph: Subgraph, is_removed: Flags, too_small: int) -> Components:
    """The components of what is not removed, of those with more than `too_small` vertices."""
    n = len(is_removed)
    joined, bounds = empty_subgraph(n, len(subgraph.indices)), np.empty((n // (too_small + 1), 2), np.int64)
    result = Components(joined, np.empty(n, np.uint32), np.empty(n, np.int32), bounds)
    count = _search_and_copy(subgraph, UNSEEN - is_removed.astype(np.int32), too_small, result)
    return result._replace(bounds=bounds[:count])


@kernel
def _search_and_copy(subgraph: Subgraph, new_name: Ints, too_small: int, result: Components) -> int:
    """Number each component in breadth-first order, and copy its edges on the way. Returns how many are large."""
    joined, names, distances, bounds = result
    count = done = found = edges = 0
    for root in range(len(new_name)):
        if new_name[root] != UNSEEN:
            continue
        first, new_name[root], names[found], distances[found], found = found, 0, root, 0, found + 1
        while done < found:
            for at in edges_of(subgraph, names[done]):
                neighbour = subgraph.indices[at]
                if new_name[neighbour] == UNSEEN:
                    new_name[neighbour], names[found], distances[found] = found - first, neighbour, distances[done] + 1
                    found += 1
                joined.indices[np.uint64(edges)] = new_name[neighbour]
                edges += new_name[neighbour] != REMOVED
            joined.indptr[done + 1], joined.weights[done] = edges, subgraph.weights[names[done]]
            done += 1
        if found - first > too_small:
            bounds[count, 0], bounds[count, 1], count = first, found, count + 1
    return count
