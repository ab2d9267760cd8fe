"""Solving with the factor of an earlier matrix, for as long as that is cheaper than refactoring.

The older the factor, the more iterations a step takes. It is renewed when a step has cost more than the average since
the last refactorization, that one included, because from then on the average can only rise.
"""

import numpy as np

from cholsolve.accuracy.backward_error import ErrorMeasure
from cholsolve.accuracy.krylov import History, Limits, Outcome, conjugate_gradients, iterations_for
from cholsolve.forms.base import DefiniteFactor
from cholsolve.inputs.rows import Rows
from cholsolve.records import Floats, Values
from cholsolve.symbolic.cost import iteration_time

FEWEST_ITERATIONS = 8  # if a refactorization costs no more than these, iterating never pays
OPTIMISM = 0.5  # a good start and clustered eigenvalues beat the textbook bound by about this much
LARGEST_SOFTENING = 2.0  # beyond it the matrix may have become singular, which only a factorization can tell
LONGEST_PAUSE = 16  # steps without a try, after tries that failed


class Drift:
    """The iterations on one definite factor. Costs are counted in iterations."""

    def __init__(self, factor: DefiniteFactor, rows: Rows, history: History) -> None:
        self.factor, self._rows, self._history = factor, rows, history
        self._measure: ErrorMeasure | None = None
        self._pause = self._next_pause = 0
        self._costs = factor.costs()
        self.renewed()

    def renewed(self) -> None:
        """The factor is the current matrix's again."""
        self._spent, self._steps, self._last_step, self._measure = 0, 1, 0, None
        self._softest: tuple[Floats, float] | None = None

    def budget(self, columns: int, refactor_time: float | None = None) -> float:
        """What refactoring and solving would cost."""
        costs = self.factor.costs() if self.factor.description else self._costs
        iteration = iteration_time(costs.stored, costs.n, costs.entries, columns)
        return max(costs.iterations, 1) + (costs.factor if refactor_time is None else refactor_time) / iteration

    def may_pay(self, columns: int) -> bool:
        return self.budget(columns) > FEWEST_ITERATIONS

    def is_due(self, columns: int) -> bool:
        """Whether the factor should be renewed, whatever the next matrix is."""
        self._pause -= 1
        return self._pause >= 0 or self._last_step * self._steps > self.budget(columns) + self._spent

    def take(self, given: Values, tolerance: float, budget: float) -> str | None:
        """Accept these as the current matrix. Or else return why not."""
        rows = self._rows
        old_diagonal, values = self.factor.diagonal(), rows.shifted(given.data, given.shift)
        ratios = values[rows.diagonal].real / old_diagonal
        if not self.factor.is_regular or not ratios.min() > 1 / LARGEST_SOFTENING:
            return "the matrix may be singular"
        if not OPTIMISM * iterations_for(ratios.max() / ratios.min(), tolerance) < budget - 1:
            return "the values have moved too far to iterate"
        measure = ErrorMeasure(
            rows.graph, np.conj(values) if not given.by_rows else values if given.is_lasting else values.copy()
        )
        direction, energy = self._softest = self._softest or self.factor.softest()
        if not (direction.conj() * measure.times(direction[:, None])[:, 0]).real.sum() > energy / LARGEST_SOFTENING:
            return "the matrix may be singular"
        self._measure, self._steps, self._last_step = measure, self._steps + 1, 0
        return None

    def solve(self, b: Floats, tolerance: float) -> Outcome:
        """It gives up at once if earlier solves with this same matrix have cost half of a refactorization."""
        assert self._measure is not None
        budget = self.budget(b.shape[1])
        if 2 * self._last_step > budget:
            return Outcome(None, 0)
        guess = self._history.best_guess(self._measure.times, b)
        outcome = conjugate_gradients(
            self._measure, self.factor.inverse, b, guess, Limits(tolerance, tolerance, budget)
        )
        self._spent, self._last_step = self._spent + outcome.iterations, self._last_step + outcome.iterations
        has_failed = outcome.x is None or outcome.iterations > budget
        self._pause = self._next_pause = min(2 * self._next_pause + 1, LONGEST_PAUSE) if has_failed else 0
        return outcome
