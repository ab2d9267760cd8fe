"""An indefinite factor's own copy of its matrix, scaled so that every row sums to about 1, and residuals with it."""

import numpy as np
import scipy.sparse as sp

from cholsolve.inputs.canonical import CanonicalPattern
from cholsolve.inputs.scaling import equilibrate
from cholsolve.records import Dtype, Floats, Graph, Ints
from cholsolve.runtime.jit import kernel
from cholsolve.solves.accuracy import ErrorMeasure

DRIFT = 8.0  # by how much a row's sum may change before the matrix is equilibrated anew
TINY = np.finfo(float).tiny


class ScaledMatrix:
    """`values` are those of diag(scale) (A + shift I) diag(scale), in canonical order.

    A row of zeros gets a 1 on its diagonal, and is listed in `empty`.
    """

    def __init__(self, pattern: CanonicalPattern, dtype: Dtype) -> None:
        self._graph, self._diagonal = pattern.graph, pattern.symmetry.diagonal
        self.values = np.zeros(len(self._graph.indices), np.result_type(dtype, np.float64))
        self.scale, self.empty = np.ones(pattern.n), np.empty(0, np.int64)
        self._sums, self._couplings = np.empty(pattern.n), np.empty(pattern.n)
        self._balanced_sums = np.full(pattern.n, -1.0)  # what the rows summed to when the scale was chosen
        self._loads = 0  # counts the starts and ends of loading, so that no measure outlives its values
        self._measure: tuple[int, ErrorMeasure] | None = None
        self.norm = 0.0  # of the matrix before it is scaled

    def load(self, values: Floats, conjugate: bool, shift: float) -> None:
        """One pass does it, unless the scale of the last step no longer fits."""
        self._loads, self._measure = self._loads + 1, None
        if not self._scale(values, conjugate, shift):
            shifted = values.copy()
            shifted[self._diagonal] += shift
            self._balanced_sums[:] = -1  # so that an interrupt leaves no scale that passes for a fitting one
            self.scale = equilibrate(self._graph, self._diagonal, shifted)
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

    def as_csr(self) -> sp.csr_array:
        return sp.csr_array((self.values, self._graph.indices, self._graph.indptr), shape=(len(self.scale),) * 2)

    def measure(self) -> ErrorMeasure:
        """For componentwise errors. It is made at the first refined solve of each step."""
        loads, measure = self._loads, self._measure
        if measure is None or measure[0] != loads:
            measure = self._measure = loads, ErrorMeasure(self.as_csr(), is_scaled=True)
        return measure[1]

    def residual(self, x: Floats, b: Floats) -> tuple[Floats, float]:
        """b - A x for Fortran-ordered columns of the scaled system, and their largest backward error.

        That is normwise, for the caller's own matrix and also for the scaled one, whichever is larger.
        """
        r, rows = np.empty_like(b), (self.scale, self._couplings)
        columns = zip(x.T, b.T, r.T, strict=True)
        errors = [_residual(self._graph, self.values, rows, self.norm, *column) for column in columns]
        return r, float(np.max(errors, initial=0))

    def _scale(self, values: Floats, conjugate: bool, shift: float) -> bool:
        rows = (self.scale, self._balanced_sums, self._sums, self._couplings)
        fits, self.norm = _scale_rows(self._graph, self._diagonal, values, conjugate, shift, rows, self.values)
        return fits


@kernel
def _scale_rows(
    graph: Graph, diagonal: Ints, given: Floats, conjugate: bool, shift: float, rows: tuple[Floats, ...], values: Floats
) -> tuple[bool, float]:
    """Returns whether every row's sum is near its balanced one, and the largest sum before scaling."""
    scale, balanced, sums, couplings = rows
    fits, norm = True, 0.0
    for i in range(len(scale)):
        own, total, unscaled = np.uint64(diagonal[i]), 0.0, 0.0
        for at in range(np.uint64(graph.indptr[i]), np.uint64(graph.indptr[i + 1])):
            value, factor = given[at].conjugate() if conjugate else given[at], scale[np.uint64(graph.indices[at])]
            size = abs(value.real) + abs(value.imag) if at != own else 0.0
            values[at], total, unscaled = value * factor * scale[i], total + size * factor, unscaled + size
        value = (given[own].conjugate() if conjugate else given[own]) + shift
        size, values[own] = abs(value.real) + abs(value.imag), value * scale[i] * scale[i]
        couplings[i], sums[i] = total * scale[i], (total + size * scale[i]) * scale[i]
        fits &= (balanced[i] <= DRIFT * sums[i]) & (sums[i] <= DRIFT * balanced[i])
        norm = max(norm, unscaled + size)
    return fits, norm


@kernel
def _residual(
    graph: Graph, values: Floats, rows: tuple[Floats, Floats], norm: float, x: Floats, b: Floats, r: Floats
) -> float:
    """In the scaled system a row is measured against its own terms and the largest force, which no penalty is in."""
    scale, couplings = rows
    force = largest_x = largest_b = largest_r = 0.0
    for i in range(len(x)):
        size = abs(x[i].real) + abs(x[i].imag)
        force, largest_x = max(force, couplings[i] * size), max(largest_x, scale[i] * size)
    worst = checksum = 0.0
    for i in range(len(x)):
        total = b[i]
        for at in range(np.uint64(graph.indptr[i]), np.uint64(graph.indptr[i + 1])):
            total -= values[at] * x[np.uint64(graph.indices[at])]
        r[i], gap, load = total, abs(total.real) + abs(total.imag), abs(b[i].real) + abs(b[i].imag)
        worst, checksum = max(worst, gap / (force + load + abs(x[i].real) + abs(x[i].imag) + TINY)), checksum + gap
        largest_r, largest_b = max(largest_r, gap / scale[i]), max(largest_b, load / scale[i])
    return max(worst, largest_r / (norm * largest_x + largest_b + TINY)) if checksum < np.inf else np.inf
