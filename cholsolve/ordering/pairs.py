"""Giving each unknown whose diagonal is too small to pivot on a partner, with which it can be eliminated.

Two such unknowns that the matching joins form a 2x2 pivot, and must stay together (Duff and Pralet, 2005). Any other
has a good pivot once a strongly coupled neighbour of its own has been eliminated (Bridson, 2007). Whatever that misses
is found and delayed by the first factorization.
"""

from typing import NamedTuple

import numpy as np

from cholsolve.ordering.matching import PER_BIT, ZERO, Exponents
from cholsolve.records import NONE, Flags, Graph, Ints
from cholsolve.runtime.jit import kernel

SMALL = -7 * PER_BIT  # a scaled diagonal entry below about 0.01
STRONG = -3 * PER_BIT // 2  # a coupling above about 0.35


class Pairing(NamedTuple):
    is_small: Flags
    partner: Ints  # by the matching, or NONE

    @property
    def tied(self) -> Ints:
        """The partners of those pairs alone in which both are small."""
        return np.where(self.is_small & self.is_small[self.partner], self.partner, NONE)


def pair_up(graph: Graph, diagonal: Ints, matched: Ints, last: Ints) -> Pairing:
    """From the scaled sizes of the diagonal. The `last` unknowns are nobody's partner, since they must stay."""
    is_small, partner = diagonal < SMALL, np.full(len(diagonal), NONE, np.int32)
    is_small[last], partner[last] = False, last
    _cut_cycles(np.where(matched == NONE, np.int32(NONE), graph.indices[matched]), is_small, partner)
    partner[last] = NONE
    return Pairing(is_small, partner)


def earliest_partners(graph: Graph, sizes: Ints, scale: Exponents, pairing: Pairing, perm: Ints, panel: Ints) -> Ints:
    """Each small unknown that is not tied takes, in the order of `perm`, a free neighbour that it need not wait for.

    Failing that, it takes the earliest, or else its partner by the matching. NONE in `panel` rules an unknown out.
    """
    partner = pairing.tied
    _choose(graph, sizes, scale, perm[pairing.is_small[perm]], np.where(pairing.is_small, NONE, panel), panel, partner)
    return np.where(partner == NONE, pairing.partner, partner)


@kernel
def _cut_cycles(following: Ints, is_small: Flags, partner: Ints) -> None:
    for first in range(len(partner)):
        v = np.int64(first)
        while v != NONE and is_small[v] and partner[v] == NONE:
            other = following[v]
            if other in (NONE, v) or partner[other] != NONE:
                break
            partner[v], partner[other], v = other, v, np.int64(following[other])


@kernel
def _choose(
    graph: Graph, sizes: Ints, scale: Exponents, visits: Ints, offered: Ints, panel: Ints, partner: Ints
) -> None:
    for v in visits:
        best, best_key = NONE, 2**62
        for at in range(graph.indptr[v], graph.indptr[v + 1] if partner[v] == NONE else 0):
            other = graph.indices[at]
            strength = sizes[at] + scale.rows[v] + scale.columns[other]
            key = (np.int64(max(offered[other], panel[v])) << 16) - strength
            is_free = offered[other] != NONE and partner[other] == NONE
            if is_free and sizes[at] != ZERO and strength >= STRONG and key < best_key:
                best, best_key = other, key
        if best != NONE:
            partner[v], partner[best] = best, v
