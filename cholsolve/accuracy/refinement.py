"""Improving a solution until the judge is content: by its residual, and where that stalls, by GMRES."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cholsolve.accuracy.backward_error import ErrorMeasure, Residual
from cholsolve.accuracy.krylov import gmres
from cholsolve.errors import IllConditionedWarning
from cholsolve.records import Dtype, Floats, Ints

# Backward errors, in units of the solution's eps. Computing a long row's residual alone can leave tens of them.
CONVERGED_ERROR, ACCEPTABLE_ERROR = 2, 200
GMRES_GAIN, GMRES_ITERATIONS, GMRES_ROUNDS = 1e-10, 40, 3


class Goal(NamedTuple):
    """Backward errors. Refinement ends when the worst row and the average one are both good enough, or stall."""

    worst: float
    mean: float
    acceptable: float  # for the worst row, if they stall
    steps: int

    @classmethod
    def rounding(cls, eps: float, steps: int) -> "Goal":
        return cls(CONVERGED_ERROR * eps, np.inf, ACCEPTABLE_ERROR * eps, steps)


class Answer(NamedTuple):
    x: Floats
    error: float  # the largest backward error, with vanishing rows excused
    is_cut_short: bool = False  # whether more steps would have helped


class Refinement(NamedTuple):
    solve: Callable[[Floats], Floats]
    measure: ErrorMeasure
    ignored: Ints | None = None  # the rows of a singular matrix that follow from the others

    def answer(self, b: Floats, goal: Goal, start: Floats | None = None) -> Answer:
        """Solve for the columns of b, and correct each by its residual."""
        x = self.solve(b) if start is None else start
        old = self.measure.residual(x, b, self.ignored)
        if (old.error > goal.acceptable).any():
            x, old = self._without_noise(x, b, old)
        is_open, excused = (old.error > goal.worst) | (old.mean > goal.mean), None
        for _ in range(goal.steps if is_open.any() else 0):
            corrected = x + self.solve(old.vectors)
            new = self.measure.residual(corrected, b, self.ignored)
            is_better = gains = new.mean < old.mean / 2
            if (new.error > goal.acceptable).any():
                # Rows whose solution is zero keep their error until all the others have nearly converged.
                before, after = excused or self.measure.excused(x, b, old), self.measure.excused(corrected, b, new)
                gains = (gains & (after[0] <= np.maximum(before[0], goal.acceptable))) | (after[1] < before[1] / 2)
                is_better = is_open & (gains | (after[0] < before[0]))
                excused = np.where(is_better, after[0], before[0]), np.where(is_better, after[1], before[1])
                gains |= after[0] < before[0] / 2
            else:
                is_better, excused = is_open & (gains | (new.error < old.error)), None
                gains = gains | (new.error < old.error / 2)
            x, old = _chosen(is_better, (corrected, new), (x, old))
            is_open &= gains & ((old.error > goal.worst) | (old.mean > goal.mean))
            if not is_open.any():
                break
        error = old.error if (old.error <= goal.acceptable).all() else (excused or self.measure.excused(x, b, old))[0]
        return Answer(x, float(error.max(initial=0)), bool(is_open.any()))

    def by_gmres(self, b: Floats, goal: Goal, start: Floats, weights: Floats) -> Answer:
        """It mends a factor that is wrong in a few directions. The weighted rows should be of like size."""

        def multiply(x: Floats) -> Floats:
            return -weights * self.measure.residual(x, np.zeros_like(x), self.ignored).vectors

        def solve(loads: Floats) -> Floats:
            operators = multiply, lambda vector: self.solve(vector / weights), self.measure.halo.team
            return np.hstack(
                [gmres(*operators, weights * each[:, None], GMRES_GAIN, GMRES_ITERATIONS) for each in loads.T]
            )

        return (
            self._replace(solve=solve).answer(b, goal._replace(steps=GMRES_ROUNDS), start)._replace(is_cut_short=False)
        )

    def _without_noise(self, x: Floats, b: Floats, old: Residual) -> tuple[Floats, Residual]:
        """A row that says `u = 0` is only content with an exact zero, which no correction gives."""
        is_noise = (b == 0) & (abs(old.vectors) > 0.01 * old.forces) & (old.vectors != 0)
        cleaned = np.where(self.measure.unknowns_in(is_noise), 0, x)
        new = self.measure.residual(cleaned, b, self.ignored)
        return _chosen((new.error < old.error / 2) & (new.mean < old.mean), (cleaned, new), (x, old))


def _chosen(is_new: Floats, new: tuple[Floats, Residual], old: tuple[Floats, Residual]) -> tuple[Floats, Residual]:
    if is_new.all() or not is_new.any():
        return new if is_new.all() else old
    return np.where(is_new, new[0], old[0]), Residual(
        *(np.where(is_new, *pair) for pair in zip(new[1], old[1], strict=True))
    )


def shortfall(error: float, dtype: Dtype) -> IllConditionedWarning:
    return IllConditionedWarning(
        f"refinement stopped at a backward error of {error:.1e}, short of {dtype} accuracy: "
        "allow more steps, or factor in double precision"
    )
