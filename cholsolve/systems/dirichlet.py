"""Dirichlet conditions that were set on rows alone, and the exact way to make such a matrix symmetric again."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cholsolve.inputs.rows import Rows
from cholsolve.ranks.halo import Halo
from cholsolve.records import Floats

SAFE_EXPONENT = 300  # of two; the divisors reach 1e100


class Lifting(NamedTuple):
    """A = S + N, where N is what remains in the columns of rows that hold only their diagonal D.

    Then A^-1 = S^-1 (I - N D^-1). S is symmetric, once its rows have been divided by any `divisors`.
    """

    coupling: sp.csr_array  # N D^-1
    halo: Halo
    divisors: Floats | None = None

    def unit_for(self, b: Floats) -> Floats | None:
        """A power of two for each column to be solved in, if the divisors could take it out of range."""
        if self.divisors is None:
            return None
        exponents = np.frexp(self.halo.team.max(abs(b).max(axis=0, initial=0)))[1]
        return np.ldexp(1.0, exponents.clip(-1000, 1000)) if (abs(exponents) > SAFE_EXPONENT).any() else None

    def lift(self, b: Floats) -> Floats:
        return self._divided(b - self.coupling @ self.halo.widened(b))

    def lift_transposed(self, x: Floats) -> Floats:
        x = self._divided(x)
        return x - self.halo.summed(self.coupling.T @ x)

    def _divided(self, vectors: Floats) -> Floats:
        return vectors if self.divisors is None else (vectors.T / self.divisors).T


def adjoint_steps(lifting: Lifting | None, refine: int) -> int:
    """Of refinement. The transpose's solution is divided by the divisors, so its smallest entries must be right too."""
    return refine if lifting is None or lifting.divisors is None else max(refine, 5)


class DirichletRows:
    """The rows that held only their diagonal in one step. Later steps nearly always have the same."""

    def __init__(self, rows: Rows, values: Floats, shift: float | Floats) -> None:
        row, column = rows.row_of_entries(), rows.graph.indices
        is_off = row + rows.halo.first != column
        is_dirichlet = np.bincount(row[is_off & (values != 0)], minlength=len(rows)) == 0
        is_dirichlet &= values[rows.diagonal] + shift != 0
        self._rows, self._in_rows = rows, np.flatnonzero(is_off & is_dirichlet[row])
        self._in_columns = np.flatnonzero(is_off & rows.halo.widened(is_dirichlet)[column])
        self._positions = row[self._in_columns], column[self._in_columns]

    def matter(self, values: Floats) -> bool:
        """Whether their columns hold anything. If not, no step need pay for splitting them off."""
        return self._rows.team.any(values[self._in_columns].any())

    def split(self, values: Floats, shift: float | Floats) -> tuple[Floats, Lifting | None]:
        """The values of S, and N. Values that do not fit are left as they are, for the checks to judge."""
        rows, coupling = self._rows, values[self._in_columns]
        diagonal = rows.halo.widened(values[rows.diagonal] + shift)
        pivots = diagonal[self._positions[1]]
        if rows.team.any(values[self._in_rows].any() or not (pivots.all() and np.isfinite(coupling).all())):
            return values, None
        values = values.copy()
        values[self._in_columns] = 0
        return values, Lifting(
            sp.csr_array((coupling / pivots, self._positions), (len(rows), len(diagonal))), rows.halo
        )
