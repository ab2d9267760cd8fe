"""Reordering within supernodes as a travelling-salesman problem (Pichon, Faverge, Ramet and Roman, 2017).

A supernode's columns are the cities. The distance between two is the number of descendants that have just one
of them as a row, so a round trip from an empty city is twice as long as the number of blocks. It costs
O(width^2 descendants / 64) per supernode.
"""

import numpy as np

from cholsolve.records import Graph, Ints, Supernodes
from cholsolve.runtime.bits import count_ones
from cholsolve.runtime.jit import inlined, kernel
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
    bit_of, numbered_for = np.empty(len(first_column), np.int32), np.full(len(first_column), -1, np.int32)
    for supernode in range(len(first_column) - 1):
        first, width = first_column[supernode], first_column[supernode + 1] - first_column[supernode]
        if width < 3:
            continue
        bits = 0
        for holder in holders.indices[holders.indptr[first] : holders.indptr[first + width]]:
            if numbered_for[holder] != supernode:
                numbered_for[holder], bit_of[holder], bits = supernode, bits, bits + 1
        cities = np.zeros((width + 1, (bits + 63) // 64), np.uint64)
        for city in range(width):
            for holder in holders.indices[holders.indptr[first + city] : holders.indptr[first + city + 1]]:
                cities[city, bit_of[holder] // 64] |= np.uint64(1) << np.uint64(bit_of[holder] % 64)
        following, city = _farthest_insertion(cities), width
        for place in range(first, first + width):
            city = following[city]
            order[place] = first + city


@kernel
def _farthest_insertion(cities: Ints) -> Ints:
    """Each city's successor. The city farthest from the tour joins it next, where it adds the least."""
    count = len(cities)
    following, leg = np.full(count, -1, np.int32), np.zeros(count, np.int64)
    to_tour, to_city = np.zeros(count, np.int64), np.zeros(count, np.int64)
    city = start = count - 1
    following[start] = start
    for _ in range(count):
        for other in range(count):
            to_city[other] = _distance(cities, city, other)
            to_tour[other] = to_city[other] if city == start else min(to_tour[other], to_city[other])
        if city != start:
            best, least = start, np.iinfo(np.int64).max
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
    return following


@inlined
def _distance(cities: Ints, a: int, b: int) -> int:
    total = 0
    for word in range(cities.shape[1]):
        total += count_ones(cities[a, word] ^ cities[b, word])
    return total
