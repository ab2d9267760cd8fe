"""An indefinite factor's own copy of its matrix, scaled so that every row sums to about 1, and residuals with it."""

import numpy as np

from cholsolve.accuracy.backward_error import ErrorMeasure
from cholsolve.inputs.rows import Rows
from cholsolve.inputs.scaling import equilibrate
from cholsolve.records import Dtype, Floats, Graph, Ints
from cholsolve.runtime.jit import kernel

DRIFT = 8.0  # by how much a row's sum may change before the matrix is equilibrated anew
TINY = np.finfo(float).tiny


class ScaledMatrix:
    """`values` are those of diag(scale) (A + shift I) diag(scale), in canonical order.

    A row of zeros gets a 1 on its diagonal, and is listed in `empty`.
    """

    def __init__(self, rows: Rows, dtype: Dtype) -> None:
        self._rows, self._graph, self._diagonal = rows, rows.graph, rows.diagonal
        self.values = np.zeros(len(self._graph.indices), np.result_type(dtype, np.float64))
        self.scale, self.empty = np.ones(len(rows)), np.empty(0, np.int64)
        self._sums, self._couplings = np.empty(len(rows)), np.empty(len(rows))
        self._balanced_sums = np.full(len(rows), -1.0)  # what the rows summed to when the scale was chosen
        self._loads = 0  # counts the starts and ends of loading, so that no measure outlives its values
        self._measure: tuple[int, ErrorMeasure] | None = None
        self.norm = 0.0  # of the matrix before it is scaled

    def load(self, values: Floats, conjugate: bool, shift: float) -> None:
        """One pass does it, unless the scale of the last step no longer fits."""
        self._loads, self._measure = self._loads + 1, None
        if not self._scale(values, conjugate, shift):
            self._balanced_sums[:] = -1  # so that an interrupt leaves no scale that passes for a fitting one
            self.scale = equilibrate(self._rows, self._rows.shifted(values, shift))
            self._scale(values, conjugate, shift)
            self._balanced_sums[:] = self._sums
        self.empty = self.empty[:0] if self._sums.all() else np.flatnonzero(self._sums == 0)
        self.values[self._diagonal[self.empty]] = 1
        self._loads += 1

    def adopt(self, values: Floats, scale: Floats, empty: Ints) -> None:
        """Take over another's values, which are scaled already."""
        self.scale, self.empty = scale.copy(), empty
        unscaled = values / scale[self._graph.indices] / np.repeat(scale, np.diff(self._graph.indptr))
        unscaled[self._diagonal[empty]] = 0
        self._scale(unscaled, False, 0.0)
        self._balanced_sums[:], self.values[self._diagonal[empty]] = self._sums, 1

    def measure(self) -> ErrorMeasure:
        """For componentwise errors. It is made at the first refined solve of each step."""
        loads, measure = self._loads, self._measure
        if self._rows.team.any(measure is None or measure[0] != loads) or measure is None:
            measure = self._measure = (
                loads,
                ErrorMeasure(self._rows.as_csr(self.values), self._rows.halo, is_scaled=True),
            )
        return measure[1]

    def residual(self, x: Floats, b: Floats) -> tuple[Floats, float]:
        """b - A x for Fortran-ordered columns of the scaled system, and their largest backward error.

        That is normwise, for the caller's own matrix and also for the scaled one, whichever is larger.
        """
        r, team, halo, worst = np.empty_like(b), self._rows.team, self._rows.halo, 0.0
        for k in range(b.shape[1]):
            force, largest_x = team.max(_largest_forces(self.scale, self._couplings, x[:, k]))
            vectors = (halo.widened(x[:, k]), b[:, k], r[:, k])
            error, gap, load = team.max(_residual(self._graph, self.values, self.scale, force, halo.first, vectors))
            worst = np.max([worst, error, gap / (self.norm * largest_x + load + TINY)])
        return r, float(worst)

    def _scale(self, values: Floats, conjugate: bool, shift: float) -> bool:
        team, halo = self._rows.team, self._rows.halo
        rows = (self.scale, halo.widened(self.scale), self._balanced_sums, self._sums, self._couplings)
        fits, norm = _scale_rows(self._graph, self._diagonal, values, conjugate, shift, rows, self.values)
        self.norm = team.max(norm)
        return not team.any(not fits)


@kernel
def _scale_rows(
    graph: Graph, diagonal: Ints, given: Floats, conjugate: bool, shift: float, rows: tuple[Floats, ...], values: Floats
) -> tuple[bool, float]:
    """Returns whether every row's sum is near its balanced one, and the largest sum before scaling."""
    scale, widened, balanced, sums, couplings = rows
    fits, norm = True, 0.0
    for i in range(len(scale)):
        own, total, unscaled = np.uint64(diagonal[i]), 0.0, 0.0
        for at in range(np.uint64(graph.indptr[i]), np.uint64(graph.indptr[i + 1])):
            value, factor = given[at].conjugate() if conjugate else given[at], widened[np.uint64(graph.indices[at])]
            size = abs(value.real) + abs(value.imag) if at != own else 0.0
            values[at], total, unscaled = value * factor * scale[i], total + size * factor, unscaled + size
        value = (given[own].conjugate() if conjugate else given[own]) + shift
        size, values[own] = abs(value.real) + abs(value.imag), value * scale[i] * scale[i]
        couplings[i], sums[i] = total * scale[i], (total + size * scale[i]) * scale[i]
        fits &= (balanced[i] <= DRIFT * sums[i]) & (sums[i] <= DRIFT * balanced[i])
        norm = max(norm, unscaled + size)
    return fits, norm


@kernel
def _largest_forces(scale: Floats, couplings: Floats, x: Floats) -> tuple[float, float]:
    """The largest force in the scaled system, which no penalty is in, and the largest of the caller's unknowns."""
    force = largest = 0.0
    for i in range(len(x)):
        size = abs(x[i].real) + abs(x[i].imag)
        force, largest = max(force, couplings[i] * size), max(largest, scale[i] * size)
    return force, largest


@kernel
def _residual(
    graph: Graph, values: Floats, scale: Floats, force: float, first: int, vectors: tuple[Floats, Floats, Floats]
) -> tuple[float, float, float]:
    """The scaled system's error, and the largest entries of the caller's residual and of b."""
    (x, b, r), worst, checksum, largest_r, largest_b = vectors, 0.0, 0.0, 0.0, 0.0
    for i in range(len(b)):
        total, own = b[i], abs(x[first + i].real) + abs(x[first + i].imag)
        for at in range(np.uint64(graph.indptr[i]), np.uint64(graph.indptr[i + 1])):
            total -= values[at] * x[np.uint64(graph.indices[at])]
        r[i], gap, load = total, abs(total.real) + abs(total.imag), abs(b[i].real) + abs(b[i].imag)
        worst, checksum = max(worst, gap / (force + load + own + TINY)), checksum + gap
        largest_r, largest_b = max(largest_r, gap / scale[i]), max(largest_b, load / scale[i])
    return worst if checksum < np.inf else np.inf, largest_r, largest_b
