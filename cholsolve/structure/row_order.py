"""Permuting the rows of an unsymmetric matrix, so that its large entries come to the diagonal.

It is done only where pivots within panels could not reach them. It costs fill, if the pattern was symmetric.
"""

import numpy as np

from cholsolve.inputs.canonical import CanonicalPattern, canonical_form
from cholsolve.inputs.pattern import Pattern
from cholsolve.ordering.matching import ZERO
from cholsolve.ordering.pairs import SMALL
from cholsolve.records import NONE, Floats, Ints
from cholsolve.structure.scaling import Balance
from cholsolve.symbolic.entries import mirrors_of
from cholsolve.symbolic.indexing import inverse_of, owners

SMALL_MATRIX = 1000
MOST_STRANDED = 0.005  # the share of the rows that may be left to delays


def needed_row_order(pattern: CanonicalPattern, sizes: Ints, balance: Balance) -> Ints | None:
    """A row is stranded if its diagonal is small, and so is the mirror image of its matched entry.

    It holds up all the rows on its cycle of the matching, as a boundary condition does those of a two-point problem.
    """
    (rows, columns), matched = balance.exponents, balance.matched
    small = np.flatnonzero((sizes[pattern.symmetry.diagonal] + rows + columns < SMALL) & (matched != NONE))
    if not len(small):
        return None
    mirrors = sizes[mirrors_of(pattern.symmetry, matched[small].astype(pattern.symmetry.diagonal.dtype))]
    is_stranded = mirrors + rows[pattern.graph.indices[matched[small]]] + columns[small] < SMALL
    if not is_stranded.any():
        return None
    order = np.full(pattern.n, NONE, np.int32)
    order[pattern.graph.indices[matched[matched != NONE]]] = np.flatnonzero(matched != NONE)
    order[order == NONE] = np.flatnonzero(matched == NONE)
    cycle = _cycles_of(order)
    return order if np.isin(cycle, cycle[small[is_stranded]]).sum() > MOST_STRANDED * pattern.n else None


def _cycles_of(order: Ints) -> Ints:
    """The least member of each one's cycle. Each pass doubles the stretch that has been looked at."""
    least = np.arange(len(order))
    while (least != least[order]).any():
        least, order = np.minimum(least, least[order]), order[order]
    return least


def needs_diagonal(pattern: CanonicalPattern, sizes: Ints) -> bool:
    """Diagonal entries that are not stored end up anywhere, and could cost a large matrix a hundred times its fill."""
    return pattern.n <= SMALL_MATRIX or bool((sizes[pattern.symmetry.diagonal] != ZERO).all())


class RowOrder:
    """Row i of the `inner` matrix is row `order[i]` of the `outer` one, which is the caller's."""

    def __init__(self, outer: CanonicalPattern, order: Ints, keeps_diagonal: bool) -> None:
        """Only with the whole of the outer diagonal can the matrix be shifted."""
        self.keeps_diagonal = keeps_diagonal
        self.outer, self.order, is_stored = outer, order, np.zeros(outer.symmetry.indptr[-1], bool)
        for slots in (
            outer.entry_map.slots,
            outer.entry_map.mirror_slots,
            outer.symmetry.diagonal if keeps_diagonal else None,
        ):
            if slots is not None:
                is_stored[slots[slots != NONE]] = True
        # The zeros that only made the outer pattern symmetric would cost fill here.
        self._places = np.flatnonzero(is_stored | (outer.entry_map.slots is None))
        rows = inverse_of(order)[owners(np.diff(outer.symmetry.indptr))[self._places]]
        self.inner = canonical_form(Pattern("coo", outer.n, rows, outer.graph.indices[self._places]), None, True, True)

    def holds(self, values: Floats) -> bool:
        return bool(np.count_nonzero(values) == np.count_nonzero(values[self._places]))

    def permuted(self, values: Floats, zero: int = 0) -> Floats:
        """From the outer canonical values to the inner ones."""
        inner = np.full(self.inner.symmetry.indptr[-1], zero, values.dtype)
        inner[self.inner.entry_map.slots] = values[self._places]
        return inner

    def permuted_sizes(self, sizes: Ints) -> Ints:
        return self.permuted(sizes, ZERO)
