"""Blocks and relative indices, as the paper defines them."""

import numpy as np

from cholsolve.records import Blocks, Ints, Supernodes
from cholsolve.symbolic.indexing import owners


def find_blocks(supernodes: Supernodes, maximal: bool) -> Blocks:
    """The runs of consecutive rows below each supernode. Only maximal ones cross into another supernode."""
    rows, width = supernodes.rows, np.diff(supernodes.first_column)
    own_start, below_start = supernodes.row_start[:-1], supernodes.row_start[:-1] + width
    begins = np.ones(len(rows) + 1, bool)
    begins[1:-1] = rows[1:] != rows[:-1] + 1
    if not maximal:
        supernode_of = owners(width)[rows]
        begins[1:-1] |= supernode_of[1:] != supernode_of[:-1]
    begins[own_start] = begins[below_start] = True
    edges = np.flatnonzero(begins)
    is_below = ~np.isin(edges[:-1], own_start, assume_unique=True)
    first, size = edges[:-1][is_below], np.diff(edges)[is_below]
    return Blocks(np.searchsorted(first, supernodes.row_start), rows[first], size.astype(np.int32))


def relative_indices(supernodes: Supernodes, source: int, ancestor: int) -> Ints:
    """relind(J, J'): how far from the bottom of the ancestor's rows each row lies that the two share."""
    mine, theirs = (supernodes.rows[supernodes.row_start[j] : supernodes.row_start[j + 1]] for j in (source, ancestor))
    return len(theirs) - 1 - np.flatnonzero(np.isin(theirs, mine))
