"""Cutting a graph by separators, and its pieces again, until they are small. Threads take different pieces.

Each piece is a connected subgraph, numbered in breadth-first order. It lies in one stretch of some shared arrays, and
its own pieces go into the same stretch of a second set of them. So where a piece lies does not depend on the threads.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from cholsolve.ordering.level_sets import cut_by_landmark
from cholsolve.ordering.multilevel import multilevel_cut
from cholsolve.ordering.smoothing import smooth
from cholsolve.ordering.subgraphs import SEPARATOR, Subgraph, count_edges, edges_of
from cholsolve.records import NONE, Flags, Graph, Ints, Record, Table, table_type
from cholsolve.runtime.jit import inlined, kernel
from cholsolve.runtime.jobs import work_through
from cholsolve.runtime.pointers import at, copy_numbers
from cholsolve.runtime.scratch import scratch

PIECE = table_type(first="i8", end="i8", depth="i8", coarsens="?")
UNSEEN, REMOVED = -1, -2  # in place of a new name
LARGEST_LEAF = 200  # vertices
LEVELS_PER_STAGE = 4  # the pieces that the top stage leaves are called domains
MOST_RETRIES = 4
FLOPS_PER_EDGE = 5  # a separator whose cube is this many times the subgraph's edges earns a retry
RISE = 6  # each further retry asks for this many times more
HOPELESS = 0.8  # where coarsening reaches only this share of the best merit, the pieces below do without it
LEAST_JOB = 2000  # vertices


class Workspace(NamedTuple):
    """Pieces of even depth lie in `even`, and the others in `odd`."""

    even: Subgraph
    odd: Subgraph
    names: Ints  # for even and for odd, each vertex's number in the whole graph
    distances: Ints  # from the first vertex of its piece
    level: Ints  # in the whole graph: for a vertex in a separator the number of separators above it, or else NONE
    domain: Ints  # in the whole graph: the place where the vertex's domain begins


class Separators:
    """The separators of all vertices that are not left out."""

    def __init__(self, graph: Graph, weights: Ints, is_left_out: Flags) -> None:
        n = len(weights)
        even = Subgraph(np.zeros(n + 1, np.uint64), np.empty(len(graph.indices) + 1, np.uint32), np.empty(n, np.int32))
        odd = Subgraph(*map(np.empty_like, even))
        self.level, self.domain = np.full((2, n), NONE, np.int32)
        space = Workspace(even, odd, np.empty((2, n), np.uint32), np.empty(n, np.int32), self.level, self.domain)
        self._space: Workspace | None = space
        space.names[1] = np.arange(n)
        whole = Subgraph(graph.indptr.view(np.uint64), graph.indices.view(np.uint32), weights.astype(np.int32))
        pieces = _room_for_pieces(np.array([(0, n, -1, True)], PIECE))
        self._pieces = pieces[: _copy_whole(space, whole, SEPARATOR * is_left_out.astype(np.int8), pieces)]

    def cut_largest(self) -> Ints:
        """Cut only the largest piece, and return the vertices of its separator."""
        if len(self._pieces) == 0:
            return self.level[:0]
        largest = int(np.argmax(self._pieces["end"] - self._pieces["first"]))
        self._pieces = np.append(np.delete(self._pieces, largest), self._cut(self._pieces[largest : largest + 1], 1))
        return np.flatnonzero(self.level == 0)

    def cut_all(self, threads: int, is_still_wanted: Callable[[], bool] | None = None) -> None:
        """One thread first finds out whether it `is_still_wanted`. If not, the cutting stops, and is of no more use."""
        grain = max(len(self.level) // (8 * threads), LEAST_JOB) if threads > 1 else len(self.level)
        is_wanted = True

        def handle(job: Table | Callable[[], bool]) -> Iterable[Table]:
            nonlocal is_wanted
            if callable(job):
                is_wanted = job()
            elif is_wanted:
                return self._cut(job, 1 if job["end"] - job["first"] > grain else len(self.level))[:, None]
            return []

        jobs = [*filter(None, [is_still_wanted]), *self._pieces[:, None]]
        work_through(jobs, handle, threads if len(self.level) > LEAST_JOB else 1)
        self._pieces, self._space = self._pieces[:0], None

    def _cut(self, piece: Table, cuts: int) -> Table:
        assert self._space is not None
        pieces = _room_for_pieces(piece)
        return pieces[: _cut_pieces(self._space, pieces, cuts)]


def _room_for_pieces(piece: Table) -> Table:
    pieces = np.empty((piece["end"].item() - piece["first"].item()) // LARGEST_LEAF + 1, PIECE)
    pieces[:1] = piece
    return pieces


@kernel
def _copy_whole(space: Workspace, whole: Subgraph, sides: Ints, pieces: Table) -> int:
    return _replace_by_components(space, whole, sides, pieces, 1)


@kernel
def _cut_pieces(space: Workspace, pieces: Table, cuts: int) -> int:
    """`pieces` is a stack that holds one piece at first. Returns how many it holds after that many cuts."""
    count, all_sides = 1, scratch(pieces[0].end - pieces[0].first, np.int8)
    while count and cuts:
        piece, cuts = pieces[count - 1], cuts - 1
        joined, sides = space.odd if piece.depth & 1 else space.even, all_sides[: piece.end - piece.first]
        subgraph = Subgraph(joined.indptr[piece.first :], joined.indices, joined.weights[piece.first : piece.end])
        if not _find_cut(subgraph, space.distances[piece.first :], piece, sides):
            count -= 1
            continue
        for vertex in range(len(sides)):
            if sides[vertex] == SEPARATOR:
                space.level[space.names[piece.depth & 1, piece.first + vertex]] = piece.depth
        count = _replace_by_components(space, subgraph, sides, pieces, count)
    return count


@inlined
def _find_cut(subgraph: Subgraph, first_distances: Ints, piece: Record, sides: Ints) -> bool:
    """Find a separator. A large one will be costly to factor, so it earns more attempts at finding a better one."""
    n, best, size, worthwhile = len(sides), 0.0, 0.0, FLOPS_PER_EDGE * count_edges(subgraph) / RISE
    distances, trial = scratch((2 + MOST_RETRIES) * n, np.int32), scratch(n, np.int8)
    copy_numbers(at(distances, 0), at(first_distances, 0), n)
    known = 1
    for attempt in range(1 + MOST_RETRIES):
        if best > 0 and size * size * size < worthwhile * (1 if piece.coarsens else RISE):
            break
        worthwhile *= RISE
        if attempt % 2 and (piece.coarsens or best == 0):
            merit, weight = multilevel_cut(subgraph, attempt // 2, trial)
            piece.coarsens = merit >= HOPELESS * best
        else:
            cut_by_landmark(subgraph, distances, known, trial)
            known += 1
            merit, weight = smooth(subgraph, trial)
        if merit > best:
            best, size = merit, float(weight)
            copy_numbers(at(sides, 0), at(trial, 0), n)
    return best > 0


@inlined
def _replace_by_components(space: Workspace, subgraph: Subgraph, sides: Ints, pieces: Table, count: int) -> int:
    """Take the last piece off the stack, and put on it the large components that its separator leaves.

    Each is numbered in breadth-first order, and its edges are copied on the way.
    """
    count, n = count - 1, len(sides)
    start, depth, coarsens = pieces[count].first, pieces[count].depth + 1, pieces[count].coarsens
    joined, names, old_names = space.odd if depth & 1 else space.even, space.names[depth & 1], space.names[~depth & 1]
    new_name, queue, distances = scratch(n, np.int32), scratch(n + 1, np.uint32), space.distances[start:]
    for vertex in range(n):
        new_name[vertex] = REMOVED if sides[vertex] == SEPARATOR else UNSEEN
    done, found, edges = 0, 0, subgraph.indptr[0]
    joined.indptr[start] = edges
    for root in range(n):
        if new_name[root] != UNSEEN:
            continue
        first, new_name[root], queue[found], found = found, 0, root, found + 1
        distance, level_end = 0, found
        while done < found:
            if done == level_end:
                distance, level_end = distance + 1, found
            vertex = queue[np.uint64(done)]
            for edge in edges_of(subgraph, vertex):  # without a branch to mispredict
                queue[np.uint64(found)] = neighbour = subgraph.indices[edge]
                is_new = new_name[neighbour] == UNSEEN
                joined.indices[edges] = new_name[neighbour] = name = new_name[neighbour] + is_new * (found - first + 1)
                found, edges = found + is_new, edges + np.uint64(name != REMOVED)
            place = np.uint64(start + done)
            joined.indptr[place + np.uint64(1)], joined.weights[place] = edges, subgraph.weights[vertex]
            names[place], distances[np.uint64(done)], done = old_names[np.uint64(start + vertex)], distance, done + 1
            if depth <= LEVELS_PER_STAGE:
                space.domain[names[place]] = start + first
        if found - first > LARGEST_LEAF:
            new, count = pieces[count], count + 1
            new.first, new.end, new.depth, new.coarsens = start + first, start + found, depth, coarsens
    return count
