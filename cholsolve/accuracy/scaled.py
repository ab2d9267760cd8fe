"""An indefinite factor's own copy of its matrix, scaled so that every row sums to about 1."""

import numpy as np

from cholsolve.inputs.rows import Rows
from cholsolve.inputs.scaling import equilibrate
from cholsolve.records import Dtype, Floats, Graph, Ints
from cholsolve.runtime.jit import kernel

DRIFT = 8.0  # by how much a row's sum may change before the matrix is equilibrated anew


class ScaledMatrix:
    """`values` are those of diag(scale) (A + shift I) diag(scale), in canonical order.

    A row of zeros gets a 1 on its diagonal, and is listed in `empty`.
    """

    def __init__(self, rows: Rows, dtype: Dtype) -> None:
        self._rows, self._graph, self._diagonal = rows, rows.graph, rows.diagonal
        self.values = np.zeros(len(self._graph.indices), np.result_type(dtype, np.float64))
        self.scale, self.empty = np.ones(len(rows)), np.empty(0, np.int64)
        self._sums = np.empty(len(rows))
        self._balanced_sums = np.full(len(rows), -1.0)  # what the rows summed to when the scale was chosen
        self.norm = 0.0  # of the matrix before it is scaled

    def load(self, values: Floats, conjugate: bool, shift: float) -> None:
        """One pass does it, unless the scale of the last step no longer fits."""
        if not self._scale(values, conjugate, shift):
            self._balanced_sums[:] = -1  # so that an interrupt leaves no scale that passes for a fitting one
            self.scale = equilibrate(self._rows, self._rows.shifted(values, shift))
            self._scale(values, conjugate, shift)
            self._balanced_sums[:] = self._sums
        self.empty = self.empty[:0] if self._sums.all() else np.flatnonzero(self._sums == 0)
        self.values[self._diagonal[self.empty]] = 1

    def adopt(self, values: Floats, scale: Floats, empty: Ints) -> None:
        """Take over another's values, which are scaled already."""
        self.scale, self.empty = scale.copy(), empty
        unscaled = values / scale[self._graph.indices] / np.repeat(scale, np.diff(self._graph.indptr))
        unscaled[self._diagonal[empty]] = 0
        self._scale(unscaled, False, 0.0)
        self._balanced_sums[:], self.values[self._diagonal[empty]] = self._sums, 1

    def _scale(self, values: Floats, conjugate: bool, shift: float) -> bool:
        team, halo = self._rows.team, self._rows.halo
        rows = (self.scale, halo.widened(self.scale), self._balanced_sums, self._sums)
        fits, norm = _scale_rows(self._graph, self._diagonal, values, conjugate, shift, rows, self.values)
        self.norm = team.max(norm)
        return not team.any(not fits)


@kernel
def _scale_rows(
    graph: Graph, diagonal: Ints, given: Floats, conjugate: bool, shift: float, rows: tuple[Floats, ...], values: Floats
) -> tuple[bool, float]:
    """Returns whether every row's sum is near its balanced one, and the largest sum before scaling."""
    scale, widened, balanced, sums = rows
    fits, norm = True, 0.0
    for i in range(len(scale)):
        own, total, unscaled = np.uint64(diagonal[i]), 0.0, 0.0
        for at in range(np.uint64(graph.indptr[i]), np.uint64(graph.indptr[i + 1])):
            value, factor = given[at].conjugate() if conjugate else given[at], widened[np.uint64(graph.indices[at])]
            size = abs(value.real) + abs(value.imag) if at != own else 0.0
            values[at], total, unscaled = value * factor * scale[i], total + size * factor, unscaled + size
        value = (given[own].conjugate() if conjugate else given[own]) + shift
        size, values[own] = abs(value.real) + abs(value.imag), value * scale[i] * scale[i]
        sums[i] = (total + size * scale[i]) * scale[i]
        fits &= (balanced[i] <= DRIFT * sums[i]) & (sums[i] <= DRIFT * balanced[i])
        norm = max(norm, unscaled + size)
    return fits, norm
