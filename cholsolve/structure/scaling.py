"""Scaling a matrix so that no entry is much above 1, and each row has one of about 1 in a column of its own.

Only then can a pivot be called large or small. Ruiz's iteration (2001) in the maximum norm gives a start that tiny
entries cannot steer. A matching then moves it as little as it must, and within bounds (Duff and Pralet, 2005).
"""

from typing import NamedTuple

import numpy as np

from cholsolve.ordering.matching import PER_BIT, TIE, ZERO, Exponents, match_largest
from cholsolve.records import Floats, Graph, Ints
from cholsolve.runtime.jit import kernel

MOST_SWEEPS = 20
LARGEST_MOVE, LARGEST_EXPONENT = 150 * PER_BIT, 1000 * PER_BIT


class Balance(NamedTuple):
    exponents: Exponents
    matched: Ints  # the place of each row's matched entry, or NONE


def sizes_of_values(values: Floats) -> Ints:
    """Their logarithms, in the units of the matching."""
    sizes = np.empty(len(values), np.int16)
    _take_logarithms(values, sizes)
    return sizes


def balance_of(graph: Graph, sizes: Ints, is_symmetric: bool) -> Balance:
    return _symmetric_balance(graph, sizes) if is_symmetric else _general_balance(graph, sizes)


def _general_balance(graph: Graph, sizes: Ints) -> Balance:
    """Rows first, so that it does not matter what the equations were multiplied by."""
    rows, columns, largest = np.zeros((3, len(graph.indptr) - 1), np.int32)

    def normalize() -> None:
        _find_largest(graph, sizes, Exponents(rows, columns), largest)
        rows[:] -= largest
        _find_largest_in_columns(graph, sizes, Exponents(rows, columns), largest)
        columns[:] -= largest

    normalize()
    matched, moves = match_largest(graph, sizes, Exponents(rows, columns))
    if moves.rows.any():
        rows += np.clip(moves.rows, -LARGEST_MOVE, LARGEST_MOVE)
        columns += np.clip(moves.columns, -LARGEST_MOVE, LARGEST_MOVE)
        normalize()
    return Balance(Exponents(rows, columns), matched)


def _symmetric_balance(graph: Graph, sizes: Ints) -> Balance:
    start = _equilibrated(graph, sizes, np.zeros(len(graph.indptr) - 1, np.int32))
    matched, moves = match_largest(graph, sizes, Exponents(start, start))
    start += np.clip((moves.rows + moves.columns) // 2, -LARGEST_MOVE, LARGEST_MOVE)
    start = _equilibrated(graph, sizes, start) if moves.rows.any() else start
    return Balance(Exponents(start, start), matched)


def powers_of(exponents: Ints) -> Floats:
    """Of two, so that scaling rounds nothing."""
    return np.ldexp(1.0, (np.clip(exponents, -LARGEST_EXPONENT, LARGEST_EXPONENT) + PER_BIT // 2) // PER_BIT)


def _equilibrated(graph: Graph, sizes: Ints, exponents: Ints) -> Ints:
    largest = np.empty_like(exponents)
    for _ in range(MOST_SWEEPS):
        _find_largest(graph, sizes, Exponents(exponents, exponents), largest)
        if largest.min(initial=0) > -TIE and largest.max(initial=0) <= 0:
            break
        exponents -= (largest + 1) // 2
    return exponents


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
