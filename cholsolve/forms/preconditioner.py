"""An inexact Cholesky factor, and the test that the matrix behind it is definite."""

import numpy as np

from cholsolve.accuracy.backward_error import ErrorMeasure
from cholsolve.accuracy.krylov import DIRECT_ERROR, Limits, conjugate_gradients, descend
from cholsolve.accuracy.refinement import ACCEPTABLE_ERROR
from cholsolve.accuracy.singularity import CLEARLY_REGULAR, probing_loads
from cholsolve.engine.base import schedule_for
from cholsolve.engine.inexact import Approximation, InexactStore
from cholsolve.engine.local import LocalEngine
from cholsolve.forms.costs import Costs, inexact_costs
from cholsolve.inputs.options import FactorOptions
from cholsolve.numeric.method import Progress
from cholsolve.records import DEFINITE, Dtype, Floats, Values
from cholsolve.solves.conversion import solve_any
from cholsolve.solves.sweeps import BACKWARD, BOTH
from cholsolve.structure.record import Structure

STIFFENING = 0.1  # of the tolerance, added to the unit diagonal so that compression leaves soft modes positive
BLUR, ROUNDING_BLUR = 4.0, 50.0  # the most energy that a null vector gains, in tolerances and in eps
MEAN_ERROR = 0.05  # in eps; it makes x as accurate as an exact factor would
UNLUCKY = 1e-3  # the chance that the probing loads hold less than this of a given direction is about as small


class Preconditioner:
    """It factors the matrix with its diagonal scaled to 1, which single precision can always hold."""

    is_regular = True  # or else it is not kept

    def __init__(self, structure: Structure, options: FactorOptions, approximation: Approximation) -> None:
        schedule = schedule_for(structure, options, DEFINITE, is_serial=False)
        self.approximation, self._store = approximation, InexactStore(schedule, approximation)
        self.engine = LocalEngine(structure, options, approximation.dtype, DEFINITE, self._store)
        self._tolerance = approximation.tolerance * bool(self._store.low_rank)
        self._scale, self.description = np.empty((0, 1)), "compressed" if self._tolerance else "in single precision"
        self._softest = np.empty(0), 0.0
        self.probes = self.iterations = 0  # that the last test took, and the last solve

    def factor(self, measure: ErrorMeasure, most: float, progress: Progress | None) -> bool:
        """Whether the matrix has proved definite within so many iterations. Its diagonal must be positive."""
        values, self.iterations = measure.values, 0
        diagonal = values[self.engine.structure.pattern.symmetry.diagonal].real
        self._scale = (scale := 1 / np.sqrt(diagonal))[:, None]
        failed = self.engine.run(
            Values(values, True, STIFFENING * self._tolerance, (scale, scale)), False, progress
        ).failed
        self._store.require_fit()
        with np.errstate(all="ignore"):
            return failed is None and self._is_definite(measure, most)

    def solve(
        self, measure: ErrorMeasure, b: Floats, dtype: Dtype, most: float, tolerance: float | None
    ) -> Floats | None:
        """To the `tolerance` if there is one, and else to the accuracy of `dtype`. None if that fails."""
        b, eps = b.astype(np.result_type(measure.values, b), copy=False), float(np.finfo(dtype).eps)
        if not b.size:
            return b.copy()
        limits = Limits(DIRECT_ERROR * eps, ACCEPTABLE_ERROR * eps, most, is_patient=True, mean=MEAN_ERROR * eps)
        limits = limits if tolerance is None else Limits(tolerance, tolerance, most, is_patient=True)
        with np.errstate(all="ignore"):
            x, iterations = conjugate_gradients(measure, self.inverse, b, self.inverse(b), limits)
        self.iterations = iterations + 1
        return x

    def inverse(self, b: Floats) -> Floats:
        scaled = self._scale * b
        size = np.maximum(abs(scaled).max(axis=0, initial=0), np.finfo(float).tiny)
        scaled /= size
        narrow = self.engine.dtype if b.dtype.kind != "c" else np.result_type(self.engine.dtype, np.complex64)
        x = solve_any(self.engine.solver, scaled.astype(narrow, copy=False), None, BOTH) * self._scale
        x *= size
        return x

    def diagonal(self) -> Floats:
        return self._scale[:, 0] ** -2

    def softest(self) -> tuple[Floats, float]:
        return self._softest

    def costs(self) -> Costs:
        return inexact_costs(
            self.engine.structure, self.engine.dtype, self._store.size, self.probes, self.iterations or 2 * self.probes
        )

    def _is_definite(self, measure: ErrorMeasure, most: float) -> bool:
        """Conjugate gradients cannot shrink the residual along a direction that has no positive energy.

        Such a direction would have hardly any in the factor either. Half a solve then gives it a known part of the
        loads, so it is enough to shrink the whole residual below that part.
        """
        dtype = self.engine.dtype
        loads = (
            solve_any(self.engine.solver, probing_loads(len(self._scale), dtype), None, BACKWARD)[:, None] / self._scale
        )
        goal = UNLUCKY / (BLUR * self._tolerance + ROUNDING_BLUR * float(np.finfo(dtype).eps))
        x, self.probes = np.zeros_like(loads), 0
        for size in descend(measure.times, self.inverse, x, loads.copy()):
            self.probes += 1
            if size.item() <= goal**2:  # and the energy that was found must be more than rounding error
                rounding = np.finfo(float).eps * (abs(x / self._scale) ** 2).sum()
                self._softest = x[:, 0], float((x.conj() * measure.times(x)).real.sum())
                return bool(rounding <= CLEARLY_REGULAR * self._softest[1])
            if self.probes >= most:
                break
        return False
