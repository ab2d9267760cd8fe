"""A growing basis that is orthonormal in the inner product of the mass."""

from typing import NamedTuple

import numpy as np

from cholsolve.eigen.pencil import EPS, Pencil, not_semidefinite
from cholsolve.eigen.products import dots, inner
from cholsolve.engine.storage import require_memory
from cholsolve.records import Floats

MOST_PASSES = 4
SOUND = 0.25  # the share of a direction's squared length that a pass must leave, for it to be the last
CANCELLED = 1e-8  # beside the largest share: such a direction needs a product with M of its own
MASSLESS = 1e-10  # a direction's mass, beside what the diagonal of M alone would give it


class Extension(NamedTuple):
    coefficients: Floats  # of the block, in the basis as it was
    remainder: Floats  # the Gram matrix of what they leave of it
    loads: Floats  # M times the new vectors


class Basis:
    """It is also orthogonal to the `locked` vectors. Massless unknowns are kept at zero, or their errors would grow."""

    def __init__(self, pencil: Pencil, locked: Floats, capacity: int) -> None:
        self._pencil, self._locked, self.size = pencil, locked, 0
        self._room = room_for(pencil, capacity)

    @property
    def vectors(self) -> Floats:
        return self._room[:, : self.size]

    def extend(self, block: Floats) -> Extension:
        """By block Gram-Schmidt, repeated as needed (Stathopoulos and Wu, 2002). It overwrites the block.

        A direction that is only rounding error is kept as a random one, for as long as the space has any left.
        """
        pencil, first = self._pencil, None
        block[~pencil.has_mass] = 0
        loads = pencil.M @ block
        for done in range(MOST_PASSES):
            lengths = np.sqrt(abs(dots(block, loads)))
            if self._locked.size:
                block -= self._locked @ inner(self._locked, loads)
            block -= self.vectors @ (coefficients := inner(self.vectors, loads))
            gram = inner(block, loads := pencil.M @ block)
            first = first or (coefficients, gram)
            lengths[lengths == 0] = 1
            shares, turns = np.linalg.eigh(gram / lengths / lengths[:, None])
            floor = EPS * max(shares.max(initial=0), EPS**2)
            turns = turns / lengths[:, None] / np.sqrt(np.maximum(abs(shares), floor))
            block = block @ turns
            loads = pencil.M @ block if shares.min(initial=1) < CANCELLED * shares.max(initial=0) else loads @ turns
            masses, by_diagonal = dots(block, loads), pencil.masses @ abs(block) ** 2
            if (masses < -1e-5 * by_diagonal).any():
                raise not_semidefinite("it gives some motion a negative kinetic energy")
            is_kept = masses > MASSLESS * by_diagonal
            is_kept &= (shares > SOUND) | (done < MOST_PASSES - 1)
            if not is_kept.all():
                block, loads = block[:, is_kept], loads[:, is_kept]
            if done and (shares[is_kept] > SOUND).all():
                break
        assert first is not None
        self._room[:, self.size : self.size + block.shape[1]] = block
        self.size += block.shape[1]
        return Extension(*first, loads)


def room_for(pencil: Pencil, columns: int) -> Floats:
    """Stored column by column, so that those not yet in use take no memory."""
    require_memory(pencil.n * columns * pencil.dtype.itemsize, f"a basis of {columns:,} vectors")
    return np.empty((pencil.n, columns), pencil.dtype, order="F")
