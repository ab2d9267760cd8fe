"""The modes that have been found, and the test that each must pass first."""

import numpy as np

from cholsolve.eigen.pencil import EPS, Pencil
from cholsolve.eigen.products import dots, inner, orthonormal
from cholsolve.eigen.shifted import Shifted
from cholsolve.records import Floats

ACCEPTABLE = 1e-9  # a bound on an eigenvalue's relative error. The true error is about its square
TIED = 1e-9  # eigenvalues that are relatively closer count as equal
SMALL_ANGLE = 1e-8  # its square is rounding error


class Locked:
    """They ascend. Each value is within its margin of an eigenvalue, as a count would see it."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil, self.vectors = pencil, np.empty((pencil.n, 0), pencil.dtype)
        self.values, self.margins = np.empty(0), np.empty(0)

    def between(self, low: float, high: float) -> int:
        return int(((low < self.values) & (self.values < high)).sum())

    def is_clear_of(self, shift: float) -> bool:
        """Whether it is certain on which side of the shift each lies."""
        return bool((abs(self.values - shift) > self.margins).all())

    def tie(self, index: int) -> float:
        """The distance within which another eigenvalue equals this one."""
        return float(max(4 * self.margins[index], TIED * abs(self.values[index])))

    def admit(self, factor: Shifted, candidates: Floats) -> Floats:
        """Returns the new values. The candidates are orthonormal, and the nearest to the shift comes first.

        One more solve gives their true residuals. It also restores their massless unknowns and their constraints.
        """
        if not candidates.size:
            return np.empty(0)
        pencil, M = self._pencil, self._pencil.M
        images = self._deflated(factor.solve(loads := M @ candidates))
        overlaps = np.triu(inner(loads, images))  # a solve's rounding errors lie along the modes that are nearer
        theta, residuals = overlaps.diagonal().real, images - candidates @ overlaps
        errors = np.maximum(np.sqrt(abs(dots(residuals, M @ residuals))) / abs(theta), 4 * EPS) / abs(theta)
        images /= np.sqrt(dots(images, M @ images))
        rounding = pencil.rounding(values := factor.shift + 1 / theta, images)
        is_tied = abs(values[:, None] - self.values) <= self.margins  # then it shares the other's noise
        is_good = errors <= ACCEPTABLE * abs(values) + np.maximum(rounding, (is_tied * self.margins).max(1, initial=0))
        vectors = images[:, is_good]
        for _ in range(2):
            vectors = orthonormal(self._deflated(vectors), M)
        values, expected = self._decouple(vectors), values[is_good]
        margins = (rounding + errors)[is_good] + 2 * abs(values - expected) + 1e-12 * abs(values)
        order = np.argsort(merged := np.append(self.values, values), kind="stable")
        self.margins = np.append(self.margins, margins)[order]
        self.values, self.vectors = merged[order], np.hstack([self.vectors, vectors])[:, order]
        return values

    def _decouple(self, vectors: Floats) -> Floats:
        """Turn new vectors and locked ones, in place, until K no longer couples them. Returns the new ones' values.

        A new one has taken on the locked ones' errors, which for a far stiffer mode weigh heavily in its residual.
        """
        values = dots(vectors, forces := self._pencil.K @ vectors)
        angles = inner(self.vectors, forces) / (values - self.values[:, None])
        angles[~(abs(angles) < SMALL_ANGLE)] = 0
        if not angles.any():
            return values
        change = self.vectors @ angles
        self.vectors -= vectors @ angles.conj().T
        vectors += change
        return dots(vectors, self._pencil.K @ vectors)

    def _deflated(self, block: Floats) -> Floats:
        return block - self.vectors @ inner(self.vectors, self._pencil.M @ block) if self.vectors.size else block
