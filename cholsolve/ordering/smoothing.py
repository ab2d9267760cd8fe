"""Improving a separator by moving single vertices (Fiduccia and Mattheyses, 1982; Ashcraft and Liu, 1994).

One pass moves the separator towards one side, which shrinks. A vertex leaves the separator for the growing side, and
its neighbours on the shrinking side must then join the separator. The move that adds the least weight goes first, even
if it makes the cut worse, because later moves may repay it. At the end, the pass is undone back to the best cut that it
saw. A pass takes O(vertices) time, plus the edges of the vertices that it moves.
"""

from typing import NamedTuple

import numpy as np

from cholsolve.ordering.subgraphs import LEFT, RIGHT, SEPARATOR, Subgraph, count_edges, edges_of, merit_of
from cholsolve.records import NONE, Index, Ints, Table, table_type
from cholsolve.runtime.jit import as_int64, inlined, subroutine
from cholsolve.runtime.scratch import scratch

ENTRY = table_type(vertex="i8", below="i8")
BUCKETS = 64
MOST_PASSES = 12
PATIENCE = 300  # the most moves in a row that find nothing better


class Moves(NamedTuple):
    """A priority queue of the separator's vertices: one stack for each range of losses.

    A vertex's loss only ever falls during a pass. So it is simply pushed again, and its stale entries are skipped
    later.
    """

    loss: Ints  # the weight that the separator gains if a vertex leaves it
    tops: Ints  # per bucket, its latest entry
    entries: Table
    state: Ints  # the number of entries, and a bucket with nothing in those before it
    buckets_per_weight: float


@subroutine
def smooth(subgraph: Subgraph, sides: Ints) -> tuple[float, int]:
    """Improve `sides` in place. Returns the cut's merit, and its separator's weight."""
    n, sizes = len(sides), scratch(3, np.int64)
    left = right = total = 0
    for vertex in range(n):
        total += subgraph.weights[vertex]
        left += subgraph.weights[vertex] * (sides[vertex] == LEFT)
        right += subgraph.weights[vertex] * (sides[vertex] == RIGHT)
    sizes[LEFT], sizes[RIGHT], sizes[SEPARATOR] = left, right, total - left - right
    entries = scratch(n + count_edges(subgraph), ENTRY)
    moves = Moves(scratch(n, np.int32), scratch(BUCKETS, np.int64), entries, scratch(2, np.int64), 4 * n / total)
    history = scratch(2 * n, np.uint32)
    shrinking, idle = as_int64(LEFT if left > right else RIGHT), 0
    for _ in range(MOST_PASSES):
        idle = 0 if _push_towards(subgraph, sides, shrinking, sizes, moves, history) else idle + 1
        if idle == 2:
            break
        shrinking = LEFT + RIGHT - shrinking
    return merit_of(sizes[LEFT], sizes[RIGHT], sizes[SEPARATOR]), sizes[SEPARATOR]


@inlined
def _push_towards(subgraph: Subgraph, sides: Ints, shrinking: int, sizes: Ints, moves: Moves, history: Ints) -> bool:
    """One pass. Returns whether it found a better cut."""
    for bucket in range(BUCKETS):
        moves.tops[bucket] = NONE
    moves.state[0] = moves.state[1] = 0
    for vertex in range(len(sides)):
        if sides[vertex] == SEPARATOR:
            moves.loss[vertex] = -subgraph.weights[vertex]
            for at in edges_of(subgraph, vertex):
                moves.loss[vertex] += subgraph.weights[subgraph.indices[at]] * (
                    sides[subgraph.indices[at]] == shrinking
                )
            _offer(moves, np.uint32(vertex))

    growing, patience = LEFT + RIGHT - shrinking, min(moves.state[0] * 2, PATIENCE)
    best, made, kept, in_vain = merit_of(sizes[LEFT], sizes[RIGHT], sizes[SEPARATOR]), 0, 0, 0
    while in_vain < patience:
        chosen = _cheapest(moves, sides)
        if chosen == NONE:
            break
        history[made], made = chosen, made + 1
        _move(subgraph, sides, sizes, np.uint32(chosen), growing)
        for at in edges_of(subgraph, chosen):
            if sides[subgraph.indices[at]] == shrinking:
                history[made], made = subgraph.indices[at], made + 1
                _pull_in(subgraph, sides, sizes, moves, subgraph.indices[at])
        merit, in_vain = merit_of(sizes[LEFT], sizes[RIGHT], sizes[SEPARATOR]), in_vain + 1
        if merit > best:
            best, kept, in_vain = merit, made, 0
    for step in range(made - 1, kept - 1, -1):
        _move(subgraph, sides, sizes, history[step], SEPARATOR if sides[history[step]] == growing else shrinking)
    return kept > 0


@inlined
def _move(subgraph: Subgraph, sides: Ints, sizes: Ints, vertex: Index, side: int) -> None:
    sizes[sides[vertex]] -= subgraph.weights[vertex]
    sizes[side] += subgraph.weights[vertex]
    sides[vertex] = side


@inlined
def _pull_in(subgraph: Subgraph, sides: Ints, sizes: Ints, moves: Moves, vertex: Index) -> None:
    shrinking, loss = sides[vertex], -subgraph.weights[vertex]
    _move(subgraph, sides, sizes, vertex, as_int64(SEPARATOR))
    for at in edges_of(subgraph, vertex):
        neighbour = subgraph.indices[at]
        loss += subgraph.weights[neighbour] * (sides[neighbour] == shrinking)
        if sides[neighbour] == SEPARATOR:
            moves.loss[neighbour] -= subgraph.weights[vertex]
            _offer(moves, neighbour)
    moves.loss[vertex] = loss
    _offer(moves, vertex)


@inlined
def _offer(moves: Moves, vertex: Index) -> None:
    bucket = min(max(int(moves.loss[vertex] * moves.buckets_per_weight + BUCKETS / 4), 0), BUCKETS - 1)
    entry = moves.state[0]
    moves.entries[entry].vertex, moves.entries[entry].below, moves.tops[bucket] = vertex, moves.tops[bucket], entry
    moves.state[0], moves.state[1] = entry + 1, min(moves.state[1], bucket)


@inlined
def _cheapest(moves: Moves, sides: Ints) -> int:
    for bucket in range(moves.state[1], BUCKETS):
        moves.state[1] = bucket
        while moves.tops[bucket] != NONE:
            vertex: int = moves.entries[moves.tops[bucket]].vertex
            moves.tops[bucket] = moves.entries[moves.tops[bucket]].below
            if sides[vertex] == SEPARATOR:
                return vertex
    return NONE
