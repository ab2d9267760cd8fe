"""A matrix of which each rank has the entries in its owned columns, and the vectors that go with it.

A vector has an entry for each of the part's columns. It is consistent if every ghost holds its owner's value, and
additive if the true value is the sum over all ranks.
"""

import numpy as np
import scipy.sparse as sp

from cholsolve.distributed.parts import Part
from cholsolve.distributed.team import Scatter, Team
from cholsolve.inputs.scaling import MOST_SWEEPS, row_roots
from cholsolve.inputs.symmetry import SymmetryCheck, first_asymmetry, is_finite
from cholsolve.records import NONE, Floats, Ints
from cholsolve.solves.accuracy import SMALLEST, Residual
from cholsolve.symbolic.entries import find_symmetry


class SpreadMatrix:
    """The pattern, and how values and vectors reach it from the ranks that hold their rows."""

    def __init__(self, team: Team, part: Part, own_rows: int, own_entries: int, is_hermitian: bool) -> None:
        self.team, self.graph, self.unknowns, self.is_owned = team, part.graph, part.unknowns, part.is_owned
        self._entries, self._rows = Scatter(team, own_entries, part.origins), Scatter(team, own_rows, part.unknowns)
        self._mirrored, self._is_hermitian = part.mirrored, is_hermitian
        symmetry = find_symmetry(part.graph)
        assert symmetry is not None
        self._symmetry, self._check = symmetry, SymmetryCheck(symmetry, 1, is_hermitian)
        self.diagonal: Ints = symmetry.diagonal

    def fetch_values(self, own: Floats) -> Floats:
        values = self._entries.fetch(own)
        if self._is_hermitian:
            values[self._mirrored] = values[self._mirrored].conj()
        return values

    def from_rows(self, rows: Floats) -> Floats:
        """A consistent vector."""
        return self._rows.fetch(rows)

    def to_rows(self, additive: Floats) -> Floats:
        return self._rows.send_back(additive)

    def additive(self, consistent: Floats) -> Floats:
        result = consistent.copy()
        result[~self.is_owned] = 0
        return result

    def total(self, additive: Floats, combine: np.ufunc = np.add) -> Floats:
        """A consistent vector."""
        return self._rows.fetch(self._rows.send_back(additive, combine))

    def is_symmetric(self, values: Floats, tolerance: float | None) -> bool:
        """Whether all ranks find their values finite, and unless the tolerance is None, symmetric."""
        is_sound = (tolerance is not None and self._check.passes(values, tolerance)) or (
            is_finite(values)
            and (
                tolerance is None
                or first_asymmetry(self._symmetry, self.graph, values, tolerance, self._is_hermitian)[0] == NONE
            )
        )
        return all(self.team.share(is_sound))

    def as_csr(self, values: Floats) -> sp.csr_array:
        """The part that makes an additive vector of a consistent one."""
        values = values.copy()
        values[self.diagonal[~self.is_owned]] = 0
        return sp.csr_array((values, self.graph.indices, self.graph.indptr), shape=(len(self.diagonal),) * 2)

    def balancing_scale(self, values: Floats) -> Floats:
        """Powers of two that bring every row's sum near 1, by the sweeps of inputs/scaling.py."""
        sizes = self.as_csr(abs(values))
        roots = row_roots(self.graph, abs(values[self.diagonal]), abs(values))
        roots = self.total(np.where(sizes @ np.ones(len(roots)) > 0, roots, 0), np.maximum)
        scale = 1 / np.where(roots > 0, roots, 1)
        for _ in range(MOST_SWEEPS):
            sums = scale * self.total(sizes @ scale)
            scale /= np.sqrt(np.where(sums > 0, sums, 1))
        return np.exp2(np.rint(np.log2(scale)))


class SpreadMeasure:
    """Backward errors, each row against its own terms and the largest force, as `Residual.size` is elsewhere."""

    def __init__(self, matrix: SpreadMatrix, values: Floats, roots: Floats) -> None:
        self._spread, self._matrix, self._roots = matrix, matrix.as_csr(values), roots[:, None]
        self._diagonal, self._couplings = abs(values[matrix.diagonal])[:, None], matrix.as_csr(abs(values))
        self._couplings.data[matrix.diagonal] = 0

    def residual(self, x: Floats, b: Floats) -> Residual:
        """All vectors are consistent."""
        spread, sizes = self._spread, abs(x)
        sums = spread.total(np.hstack([self._matrix @ x, self._couplings @ sizes]))
        vectors, forces = b - sums[:, : x.shape[1]], sums[:, x.shape[1] :].real
        largest = np.max(spread.team.share((forces / self._roots).max(axis=0, initial=0)), axis=0)
        scale = np.maximum(forces + self._diagonal * sizes + abs(b) + self._roots * largest, SMALLEST)
        error = np.max(spread.team.share((abs(vectors) / scale).max(axis=0, initial=0)), axis=0)
        return Residual(vectors, error, error)
