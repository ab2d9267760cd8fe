"""A matching of rows to columns whose entries have the largest product (Olschowka and Neumaier, 1996).

It takes shortest augmenting paths, as Duff and Koster (2001) do. Their dual variables scale the matched entries to
about 1, and no other above that. Sizes are logarithms in whole numbers, and those that nearly tie count as equal. So
most rows are matched at first sight, and the scale does not creep along chains of entries that differ only a little.
"""

from typing import NamedTuple

import numpy as np

from cholsolve.records import NONE, Graph, Ints
from cholsolve.runtime.jit import as_int64, inlined, kernel
from cholsolve.runtime.scratch import filled, scratch

PER_BIT = 8  # a size is this many times the binary logarithm of an entry
ZERO = -(2**15)  # the size of a zero
TIE = PER_BIT // 2
FARTHEST = 400 * PER_BIT  # a row that is further from a free column stays unmatched
MOST_PASSES = 200  # over the entries, after which the other rows stay unmatched
UNSEEN, DEAD = 2**30, -1  # distances


class Exponents(NamedTuple):
    """Added to an entry's size, those of its row and its column scale it."""

    rows: Ints
    columns: Ints


class _State(NamedTuple):
    place: Ints  # of each row's matched entry
    row_of: Ints  # each column's row
    duals: Exponents


def match_largest(graph: Graph, sizes: Ints, start: Exponents) -> tuple[Ints, Exponents]:
    """The place of each row's matched entry or NONE, and what to add to `start`, under which no size is positive."""
    n = len(start.rows)
    state = _State(np.full(n, NONE, np.int64), np.full(n, NONE, np.int32), Exponents(*np.zeros((2, n), np.int32)))
    if _match_at_sight(graph, sizes, start, state) < n:
        _augment_all(graph, sizes, start, state)
    return state.place, state.duals


@inlined
def _cost(graph: Graph, sizes: Ints, start: Exponents, row: int, at: int) -> int:
    return -as_int64(sizes[at] + start.rows[row] + start.columns[graph.indices[at]])


@kernel
def _match_at_sight(graph: Graph, sizes: Ints, start: Exponents, state: _State) -> int:
    """Diagonal entries first, so that a definite block keeps its own. Returns the number of rows matched."""
    count = 0
    for takes_any in range(2):
        for row in range(len(state.place)):
            best, least = NONE, TIE + 1
            for at in range(graph.indptr[row], graph.indptr[row + 1] if state.place[row] == NONE else 0):
                if (takes_any or graph.indices[at] == row) and state.row_of[graph.indices[at]] == NONE:
                    cost = _cost(graph, sizes, start, row, at)
                    best, least = (at, cost) if cost < least and sizes[at] != ZERO else (best, least)
            if best != NONE:
                state.place[row], state.row_of[graph.indices[best]], count = best, row, count + 1
    return count


@kernel
def _augment_all(graph: Graph, sizes: Ints, start: Exponents, state: _State) -> None:
    """Dijkstra's search from each free row. Of equal distances the first found is taken first, which keeps it local."""
    (place, row_of, duals), n, work = state, len(state.place), 0
    distance, entry, source = filled(n, UNSEEN, np.int32), scratch(n, np.int64), scratch(n, np.int32)
    seen, keys, queued = scratch(n, np.int32), scratch(len(sizes) + 1, np.int64), scratch(len(sizes) + 1, np.int32)
    for first in range(n):
        if place[first] != NONE or work > MOST_PASSES * len(sizes):
            continue
        row, reach, shortest, end, touched, waiting, pushed = first, 0, FARTHEST, NONE, 0, 0, 0
        while row != NONE:
            work += graph.indptr[row + 1] - graph.indptr[row]
            for at in range(graph.indptr[row], graph.indptr[row + 1]):
                column = graph.indices[at]
                slack = max(_cost(graph, sizes, start, row, at) - TIE, 0) - duals.rows[row] - duals.columns[column]
                if sizes[at] != ZERO and reach + slack < min(distance[column], shortest) and distance[column] != DEAD:
                    seen[min(touched, n - 1)] = column if distance[column] == UNSEEN else seen[min(touched, n - 1)]
                    touched += distance[column] == UNSEEN
                    distance[column], entry[column], source[column] = reach + slack, at, row
                    if row_of[column] == NONE:
                        shortest, end = reach + slack, as_int64(column)
                    else:
                        _push(keys, waiting, (reach + slack) << 40 | pushed)
                        queued[pushed], pushed, waiting = column, pushed + 1, waiting + 1
            row = NONE
            while row == NONE and waiting > 0 and keys[0] >> 40 < shortest:
                reach, column, waiting = keys[0] >> 40, queued[keys[0] & (1 << 40) - 1], waiting - 1
                _pop(keys, waiting)
                row = as_int64(row_of[column]) if distance[column] == reach else NONE
        for column in seen[:touched]:
            if end != NONE and distance[column] < shortest:
                duals.columns[column] -= shortest - distance[column]
                duals.rows[row_of[column]] += shortest - distance[column]
            distance[column] = DEAD if end == NONE else UNSEEN  # no later search could get further from there
        duals.rows[first] += shortest * (end != NONE)
        while end != NONE:
            row, at = as_int64(source[end]), entry[end]
            row_of[end], end = row, NONE if row == first else as_int64(graph.indices[place[row]])
            place[row] = at


@inlined
def _push(heap: Ints, size: int, key: int) -> None:
    while size > 0 and heap[(size - 1) >> 1] > key:
        heap[size], size = heap[(size - 1) >> 1], (size - 1) >> 1
    heap[size] = key


@inlined
def _pop(heap: Ints, size: int) -> None:
    """`size` is that without the least key."""
    hole, key = 0, heap[size]
    while 2 * hole + 1 < size:
        child = 2 * hole + 1 + (2 * hole + 2 < size and heap[2 * hole + 2] < heap[2 * hole + 1])
        if key <= heap[child]:
            break
        heap[hole], hole = heap[child], child
    heap[hole] = key
