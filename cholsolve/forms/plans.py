"""Which inexact factors to try, and when. The choice never follows the clock or the number of threads."""

import numpy as np

from cholsolve.engine.inexact import Approximation
from cholsolve.forms.costs import Costs, compressed_size, exact_costs, inexact_costs
from cholsolve.inputs.options import USUAL_TOLERANCE, FactorOptions
from cholsolve.records import DEFINITE, Dtype
from cholsolve.runtime.machine import available_bytes, fits_in_memory
from cholsolve.structure.record import Structure

Rungs = tuple[Approximation, ...]
FINEST_SINGLE = 1e-6  # the tolerance below which single precision would spoil the compression
TIGHTENINGS = (1.0, 1e-2, 1e-4)
MOST_ITERATIONS = 400
MOST_SHRINKAGE = 12  # of a factor's bytes, that is worth hoping for
LEAST_FLOPS = 2e9  # below it, nothing is worth weighing
WORTHWHILE = 0.8  # of the exact factor's time, since iterations gain less from threads
LARGE = 2e9  # ns of an exact factorization; a smaller first matrix is factored exactly, since it may never change
MANY_SOLVES = 20  # that are expected of a first matrix, once it has been used twice
UPDATE_TIME = 0.35  # of an incremental step beside a whole one


class Plan:
    """The inexact factors to try in turn, before the exact one."""

    def __init__(self, rungs: Rungs) -> None:
        self.rungs = rungs
        self.tolerance: float | None = None  # on the backward error, if the caller has set one

    def next_matrix(self, is_local: bool) -> Rungs:
        """`is_local` says that few values have changed."""
        return self.first_rungs()

    def first_rungs(self) -> Rungs:
        return self.rungs

    def next_solve(self, columns: int, costs: Costs | None) -> bool:
        """Whether to stay with the factor in use, which has these costs if it is inexact."""
        return True

    def most_iterations(self, columns: int) -> float:
        return MOST_ITERATIONS

    def finer_than(self, rung: Approximation) -> Rungs:
        return tuple(other for other in self.rungs if other.tolerance < rung.tolerance)

    def note(self, costs: Costs) -> None:
        """What a step has turned out to cost."""


class WhileItPays(Plan):
    """Each matrix is expected to serve as many solves as the last."""

    def __init__(self, rung: Approximation, guess: Costs, exact: Costs, columns: int, solves: int | None) -> None:
        super().__init__((rung,))
        self._guess, self._exact, self._columns, self._expected, self._done = guess, exact, columns, solves, 0

    def pays(self, solves: int) -> bool:
        return self._guess.total(solves, self._columns) < WORTHWHILE * self._exact.total(solves, self._columns)

    def next_matrix(self, is_local: bool) -> Rungs:
        self._expected, self._done = self._done or self._expected, 0
        is_beaten = is_local and self._guess.total(1, self._columns) > UPDATE_TIME * self._exact.factor
        return () if is_beaten else self.first_rungs()

    def first_rungs(self) -> Rungs:
        return self.rungs if (self.pays(self._expected) if self._expected else self._exact.factor > LARGE) else ()

    def next_solve(self, columns: int, costs: Costs | None) -> bool:
        self._done, self._columns = self._done + 1, max(columns, 1)
        expected = self._expected or (MANY_SOLVES if self._done > 1 else 1)
        left = expected - self._done + 1 if self._done <= expected else self._done
        return costs is None or left * costs.solve(columns) < self._exact.total(left, columns)

    def most_iterations(self, columns: int) -> float:
        return self._exact.total(1, columns) / self._guess.iteration(columns)

    def note(self, costs: Costs) -> None:
        self._guess = costs


def compressing(options: FactorOptions, dtype: Dtype, tolerance: float) -> Plan:
    tolerances = (tolerance * share for share in TIGHTENINGS)
    narrow = _single(dtype) if options.dtype is None else dtype
    return Plan(tuple(Approximation(narrow if each >= FINEST_SINGLE else dtype, each) for each in tolerances))


def unasked_plan(
    structure: Structure, options: FactorOptions, dtype: Dtype, columns: int, solves: int | None
) -> Plan | None:
    """For a caller that wants only solutions: so many `solves` with the first matrix, if that is known."""
    is_usual = (options.method, options.schedule, options.kernels, options.blas) == ("rlb", "auto", "auto", "auto")
    if structure.summary.flops < LEAST_FLOPS or structure.product != DEFINITE or not is_usual or options.compress:
        return None
    size, single = structure.factor_bytes(dtype), _single(dtype)
    may_be_single, may_compress = options.dtype is None and dtype != single, options.compress is None
    if not fits_in_memory(size) and size < MOST_SHRINKAGE * available_bytes():
        if may_compress:
            return compressing(options, dtype, USUAL_TOLERANCE)
        return Plan((Approximation(single),)) if may_be_single else None
    if not may_be_single or structure.summary.num_last or not fits_in_memory(size * 3 // 2):  # room to fall back
        return None
    guesses = {0.0: inexact_costs(structure, single, structure.storage_size, 2, 3)}
    if may_compress:
        guesses[USUAL_TOLERANCE] = inexact_costs(structure, single, compressed_size(structure), 3, 6)
    tolerance = min(guesses, key=lambda each: guesses[each].total(1, columns))
    plan = WhileItPays(Approximation(single, tolerance), guesses[tolerance], exact_costs(structure), columns, solves)
    return plan if plan.pays(1) else None


def _single(dtype: Dtype) -> Dtype:
    return np.dtype(dtype.char.replace("d", "f").replace("D", "F"))
