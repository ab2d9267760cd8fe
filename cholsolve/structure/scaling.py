"""Scaling a matrix so that no entry is much above 1, and each row has one of about 1 in a column of its own.

Only then can a pivot be called large or small. Ruiz's iteration (2001) in the maximum norm gives a start that tiny
entries cannot steer. A matching then moves it as little as it must, and within bounds (Duff and Pralet, 2005).
"""

from typing import NamedTuple

import numpy as np

from cholsolve.ordering.matching import PER_BIT, TIE, ZERO, Exponents, match_largest
from cholsolve.records import Floats, Graph, Ints
from cholsolve.runtime.jit import kernel
from cholsolve.symbolic.indexing import lower_bound

MOST_SWEEPS = 20
FAR = 8 * PER_BIT
LONG, HEAVIEST = 64, 16.0  # entries in a row, and the sum that it may have if its diagonal is small
LARGEST_MOVE, LARGEST_EXPONENT = 150 * PER_BIT, 1000 * PER_BIT


class Balance(NamedTuple):
    exponents: Exponents
    matched: Ints  # the place of each row's matched entry, or NONE
    is_far: bool  # whether the matching has moved the scale far


def sizes_of_values(values: Floats) -> Ints:
    """Their logarithms, in the units of the matching."""
    sizes = np.empty(len(values), np.int16)
    _take_logarithms(values, sizes)
    return sizes


def balance_of(graph: Graph, sizes: Ints, is_symmetric: bool, is_mild: bool = False) -> Balance:
    """If it is mild, the matching does not move it. That suits a matrix whose matched entries cancel."""
    rows, columns = exponents = Exponents(*np.zeros((2, len(graph.indptr) - 1), np.int32))
    equilibrate = _equilibrate_alike if is_symmetric else _equilibrate_in_turn
    equilibrate(graph, sizes, exponents)
    matched, moves = match_largest(graph, sizes, exponents)
    if is_symmetric:
        moves = Exponents(*[(moves.rows + moves.columns) // 2] * 2)
    if not is_mild and any(each.any() for each in moves):
        rows += np.clip(moves.rows, -LARGEST_MOVE, LARGEST_MOVE)
        columns += np.clip(moves.columns, -LARGEST_MOVE, LARGEST_MOVE)
        equilibrate(graph, sizes, exponents)
    if len(long := np.flatnonzero(np.diff(graph.indptr) > LONG)):
        _lighten(graph, sizes, long, exponents)
    return Balance(exponents, matched, any(abs(each).max(initial=0) > FAR for each in moves))


def powers_of(exponents: Ints) -> Floats:
    """Of two, so that scaling rounds nothing."""
    return np.ldexp(1.0, (np.clip(exponents, -LARGEST_EXPONENT, LARGEST_EXPONENT) + PER_BIT // 2) // PER_BIT)


def _equilibrate_alike(graph: Graph, sizes: Ints, exponents: Exponents) -> None:
    largest = np.empty_like(exponents.rows)
    for _ in range(MOST_SWEEPS):
        _find_largest(graph, sizes, exponents, largest)
        if largest.min(initial=0) > -TIE and largest.max(initial=0) <= 0:
            break
        for each in exponents:
            each -= (largest + 1) // 2


def _equilibrate_in_turn(graph: Graph, sizes: Ints, exponents: Exponents) -> None:
    """Rows first, so that it does not matter what the equations were multiplied by."""
    largest = np.empty_like(exponents.rows)
    for find, each in zip((_find_largest, _find_largest_in_columns), exponents, strict=True):
        find(graph, sizes, exponents, largest)
        each -= largest


@kernel
def _lighten(graph: Graph, sizes: Ints, long: Ints, exponents: Exponents) -> None:
    """A constraint on many unknowns sums them as they are eliminated, which would pass for growth."""
    (indptr, indices), (rows, columns) = graph, exponents
    for i in long:
        in_row = in_column = diagonal = 0.0
        for at in range(indptr[i], indptr[i + 1]):
            j = indices[at]
            mirror = lower_bound(indices, indptr[j], indptr[j + 1], i)
            size = 2.0 ** ((sizes[at] + rows[i] + columns[j]) / PER_BIT)
            in_row, diagonal = in_row + size, size if j == i else diagonal
            in_column += 2.0 ** ((sizes[mirror] + rows[j] + columns[i]) / PER_BIT)
        if diagonal < 0.01:
            rows[i] -= round(PER_BIT * np.log2(max(in_row / HEAVIEST, 1)))
            columns[i] -= round(PER_BIT * np.log2(max(in_column / HEAVIEST, 1)))


@kernel
def _take_logarithms(values: Floats, sizes: Ints) -> None:
    """The leading bits of a positive number are its logarithm, to within a tenth."""
    for at in range(len(values)):
        bits = np.float64(max(abs(values[at].real), abs(values[at].imag))).view(np.int64)
        sizes[at] = (bits >> 52 - 3 & 2**14 - 1) - 1023 * PER_BIT if bits != 0 else ZERO


@kernel
def _find_largest(graph: Graph, sizes: Ints, exponents: Exponents, largest: Ints) -> None:
    """In each row of the scaled matrix. A row of zeros gets 0."""
    for i in range(len(largest)):
        most = -(2**30)
        for at in range(np.uint64(graph.indptr[i]), np.uint64(graph.indptr[i + 1])):
            most = max(most, sizes[at] + exponents.columns[np.uint64(graph.indices[at])] if sizes[at] != ZERO else most)
        largest[i] = 0 if most == -(2**30) else most + exponents.rows[i]


@kernel
def _find_largest_in_columns(graph: Graph, sizes: Ints, exponents: Exponents, largest: Ints) -> None:
    for j in range(len(largest)):
        largest[j] = -(2**30)
    for i in range(len(largest)):
        for at in range(np.uint64(graph.indptr[i]), np.uint64(graph.indptr[i + 1])):
            k = np.uint64(graph.indices[at])
            largest[k] = max(largest[k], sizes[at] + exponents.rows[i] if sizes[at] != ZERO else largest[k])
    for j in range(len(largest)):
        largest[j] = 0 if largest[j] == -(2**30) else largest[j] + exponents.columns[j]
