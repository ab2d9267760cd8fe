"""Reordering within supernodes as a travelling-salesman problem (Pichon, Faverge, Ramet and Roman, 2017).

A supernode's columns are the cities. The distance between two is the number of descendants that have just one
of them as a row, so a round trip from an empty city is twice as long as the number of blocks. It costs
O(width^2 descendants / 64) per supernode.
"""

import numpy as np

from cholsolve.records import Graph, Ints, Supernodes
from cholsolve.runtime.jit import inlined, kernel
from cholsolve.runtime.pointers import count_ones
from cholsolve.runtime.scratch import filled, scratch
from cholsolve.symbolic.graph import transposed


def tour(supernodes: Supernodes, movable: int) -> Ints:
    """The columns in their new order. Only the first `movable` move, and none leaves its supernode."""
    n = int(supernodes.first_column[-1])
    holders = transposed(Graph(supernodes.row_start, supernodes.rows), n)
    order = np.arange(n, dtype=np.int32)
    _tour_all(supernodes.first_column[supernodes.first_column <= movable], holders, order)
    return order


@kernel
def _tour_all(first_column: Ints, holders: Graph, order: Ints) -> None:
    bit_of, numbered_for = scratch(len(first_column), np.int32), filled(len(first_column), -1, np.int32)
    for supernode in range(len(first_column) - 1):
        first, width = first_column[supernode], first_column[supernode + 1] - first_column[supernode]
        if width < 3:
            continue
        bits = 0
        for holder in holders.indices[holders.indptr[first] : holders.indptr[first + width]]:
            if numbered_for[holder] != supernode:
                numbered_for[holder], bit_of[holder], bits = supernode, bits, bits + 1
        words = (bits + 63) // 64
        cities, following = filled((width + 1) * words, 0, np.uint64), filled(width + 1, -1, np.int32)
        for city in range(width):
            for holder in holders.indices[holders.indptr[first + city] : holders.indptr[first + city + 1]]:
                cities[city * words + bit_of[holder] // 64] |= np.uint64(1) << np.uint64(bit_of[holder] % 64)
        _insert_farthest(cities, words, following)
        city = width
        for place in range(first, first + width):
            city = following[city]
            order[place] = first + city


@inlined
def _insert_farthest(cities: Ints, words: int, following: Ints) -> None:
    """Find each city's successor. The city farthest from the tour joins it next, where it adds the least."""
    count = len(following)
    leg, to_tour, to_city = filled(count, 0, np.int64), filled(count, 0, np.int64), filled(count, 0, np.int64)
    city = start = count - 1
    following[start] = start
    for _ in range(count):
        for other in range(count):
            to_city[other] = _distance(cities, words, city, other)
            to_tour[other] = to_city[other] if city == start else min(to_tour[other], to_city[other])
        if city != start:
            best, least = start, 2**62
            for other in range(count):
                detour = to_city[other] + to_city[following[other]] - leg[other]
                if following[other] >= 0 and detour < least:
                    best, least = other, detour
            following[city], leg[city] = following[best], to_city[following[best]]
            following[best], leg[best] = city, to_city[best]
        farthest = -1
        for other in range(count):
            if following[other] < 0 and to_tour[other] > farthest:
                city, farthest = other, to_tour[other]


@inlined
def _distance(cities: Ints, words: int, a: int, b: int) -> int:
    total = 0
    for word in range(words):
        total += count_ones(cities[np.uint64(a * words + word)] ^ cities[np.uint64(b * words + word)])
    return total
