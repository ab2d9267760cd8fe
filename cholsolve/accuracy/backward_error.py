"""How well a vector solves a system, measured so that units, penalties and contrasts of materials do not matter.

The backward error is the least relative change of the entries of A and b that makes x exact: the largest
|r_i| / (|A| |x| + |b|)_i (Oettli and Prager, 1964). Where the solution all but vanishes, as far from a point load,
no method can keep that small. Such a row is measured against the forces in the body that it belongs to, after Arioli,
Demmel and Duff (1989).
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cholsolve.inputs.scaling import row_roots
from cholsolve.ranks.halo import NO_HALO, Halo
from cholsolve.records import Floats, Graph, Ints
from cholsolve.runtime.libraries import prepare_import

NEGLIGIBLE = 1e-8  # the share of its body's forces below which a row counts as vanishing
SMALLEST = np.finfo(float).tiny / np.finfo(float).eps  # below this, underflow takes digits away


class Residual(NamedTuple):
    vectors: Floats  # b - A x, a column for each right-hand side
    error: Floats  # the backward error of each column
    size: Floats  # the same, with every row measured against the forces in the whole system


class ErrorMeasure:
    """Measures solutions of one matrix. It holds this rank's rows of that, and their absolute values."""

    def __init__(self, matrix: sp.csr_array, halo: Halo = NO_HALO, is_scaled: bool = False) -> None:
        self.matrix, self.halo = matrix, halo
        self._diagonal = abs(matrix.diagonal(halo.first))[:, None]
        self._couplings, self._roots = abs(matrix), np.ones_like(self._diagonal)
        if not is_scaled:
            graph = Graph(self._couplings.indptr.astype(np.int64), self._couplings.indices.astype(np.int32))
            sizes = self._diagonal[:, 0].astype(float), self._couplings.data.astype(float, copy=False)
            self._roots = row_roots(graph, *sizes, halo)[:, None]
        self._couplings.data[
            matrix.indices - halo.first == np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        ] = 0
        self._couplings.eliminate_zeros()
        self._bodies: tuple[Ints, Ints, Ints] | None = None

    def norm(self) -> float:
        """The matrix's 1-norm."""
        return float((self._couplings @ np.ones_like(self._diagonal) + self._diagonal).max(initial=0))

    def residual(self, x: Floats, b: Floats) -> Residual:
        """Both have a column for each right-hand side."""
        team, widened = self.halo.team, self.halo.widened(x)
        vectors = b - self.matrix @ widened
        forces, gaps = self._couplings @ abs(widened), abs(vectors)
        scale = forces + self._diagonal * abs(x) + abs(b)
        forces /= self._roots  # they leave out the diagonal, where a penalty would be
        overall = self._roots * team.max(forces.max(axis=0, initial=0))
        size = team.max((gaps / np.maximum(scale + overall, SMALLEST)).max(axis=0, initial=0))
        if (scale < NEGLIGIBLE * overall).any():
            typical = self._roots * self._largest_in_body(forces) if team.size == 1 else overall
            scale = np.where(scale < NEGLIGIBLE * typical, typical, scale)
        return Residual(vectors, team.max((gaps / np.maximum(scale, SMALLEST)).max(axis=0, initial=0)), size)

    def _largest_in_body(self, values: Floats) -> Floats:
        """For each row, the largest of the values in its connected component."""
        if self._bodies is None:
            prepare_import("scipy.sparse.csgraph")
            from scipy.sparse.csgraph import connected_components

            body = connected_components(self._couplings, directed=False)[1]
            order = np.argsort(body, kind="stable")
            self._bodies = body, order, np.flatnonzero(np.diff(body[order], prepend=-1))
        body, order, starts = self._bodies
        return np.maximum.reduceat(values[order], starts)[body]
