"""The unknowns of other ranks that this rank's rows are coupled to, which we call its halo.

A vector holds a rank's own unknowns. Widened, it also holds the halo's, all in the caller's order. A rank's columns are
numbered as in a widened vector, so a product or a reduction along a row is the same on any number of ranks.
"""

import numpy as np

from cholsolve.ranks.mpi import MpiTeam, Scatter
from cholsolve.ranks.team import ALONE
from cholsolve.records import Floats, Ints


class Halo:
    """One rank alone has none."""

    team = ALONE
    first = 0  # the place of the own unknowns in a widened vector

    def widened(self, own: Floats) -> Floats:
        return own

    def summed(self, widened: Floats) -> Floats:
        """The transpose of `widened`: each unknown gets the sum of what all ranks have for it."""
        return widened

    def name_of(self, column: int) -> int:
        """The unknown in the caller's numbering."""
        return column


class SpreadHalo(Halo):
    def __init__(self, team: MpiTeam, unknowns: Ints, own: slice) -> None:
        self.team, self.first, self._unknowns = team, own.start, unknowns
        self._own, self._scatter = own, Scatter(team, own.stop - own.start, np.delete(unknowns, own))

    def widened(self, own: Floats) -> Floats:
        others = self._scatter.fetch(own)
        return np.concatenate([others[: self.first], own, others[self.first :]])

    def summed(self, widened: Floats) -> Floats:
        return widened[self._own] + self._scatter.send_back(np.delete(widened, self._own, axis=0))

    def name_of(self, column: int) -> int:
        return int(self._unknowns[column])


NO_HALO = Halo()
