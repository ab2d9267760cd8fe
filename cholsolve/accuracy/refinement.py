"""Improving a solution until the judge is content: by its residual, and where that stalls, by GMRES."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cholsolve.accuracy.backward_error import ErrorMeasure, Residual
from cholsolve.accuracy.krylov import gmres
from cholsolve.errors import IllConditionedWarning
from cholsolve.records import Floats, Ints

# Backward errors, in units of the solution's eps. Computing a long row's residual alone can leave tens of them.
CONVERGED_ERROR, ACCEPTABLE_ERROR = 2, 200
POLISHING_STEPS, SLOW = 6, 0.02  # a step that leaves more than this of the error is slow
GMRES_GAIN, GMRES_ITERATIONS, GMRES_ROUNDS = 1e-10, 40, 3


class Goal(NamedTuple):
    """Backward errors."""

    wanted: float
    acceptable: float  # if refinement stalls
    steps: int
    harmless: float = np.inf  # for the average row. Beyond it, the matrix's condition makes x worth polishing

    @classmethod
    def rounding(cls, eps: float, steps: int) -> "Goal":
        return cls(CONVERGED_ERROR * eps, ACCEPTABLE_ERROR * eps, steps)


class Answer(NamedTuple):
    x: Floats
    error: float  # the largest backward error, with vanishing rows excused
    is_cut_short: bool = False  # whether more steps would have helped


class Refinement(NamedTuple):
    solve: Callable[[Floats], Floats]
    measure: ErrorMeasure
    ignored: Ints | None = None  # the rows of a singular matrix that follow from the others
    row_scale: Floats | float = 1.0  # that brings the rows to like size
    scale: Floats | float = 1.0  # that the unknowns are in proportion to

    def answer(self, b: Floats, goal: Goal, start: Floats | None = None) -> Answer:
        """Solve for the columns of b, and correct each by its residual."""
        x = self.solve(b) if start is None else start.copy()
        old = self.measure.residual(x, b, self.ignored)
        if (is_open := (old.error > goal.wanted) | (old.mean > goal.harmless)).any() and not is_open.all():
            x[:, is_open] = (part := self.answer(b[:, is_open], goal, x[:, is_open])).x
            return part._replace(x=x, error=max(part.error, old.error[~is_open].max()))
        if (old.error > goal.acceptable).any():
            x, old = self._without_noise(x, b, old)
        if (old.mean > goal.harmless).any():
            return self.answer(b, goal._replace(harmless=np.inf), self._polished(x, b, goal))
        is_open, excused = old.error > goal.wanted, None
        for _ in range(goal.steps if is_open.any() else 0):
            corrected = x + self.solve(old.vectors)
            new = self.measure.residual(corrected, b, self.ignored)
            is_better = gains = new.mean < old.mean / 2
            if (new.error > goal.acceptable).any():
                # Rows whose solution is zero keep their error until all the others have nearly converged.
                before, after = excused or self.measure.excused(x, old), self.measure.excused(corrected, new)
                gains = (gains & (after[0] <= np.maximum(before[0], goal.acceptable))) | (after[1] < before[1] / 2)
                is_better = is_open & (gains | (after[0] < before[0]))
                excused = np.where(is_better, after[0], before[0]), np.where(is_better, after[1], before[1])
                gains |= after[0] < before[0] / 2
            else:
                is_better, excused = is_open & (gains | (new.error < old.error)), None
                gains = gains | (new.error < old.error / 2)
            x, old = _chosen(is_better, (corrected, new), (x, old))
            is_open &= gains & (old.error > goal.wanted)
            if not is_open.any():
                break
        error = old.error if (old.error <= goal.acceptable).all() else (excused or self.measure.excused(x, old))[0]
        return Answer(x, float(error.max(initial=0)), bool(is_open.any()))

    def by_gmres(self, b: Floats, goal: Goal, start: Floats) -> Answer:
        """It mends a factor that is wrong in a few directions."""
        weights = self.row_scale

        def multiply(x: Floats) -> Floats:
            return -weights * self.measure.residual(x, np.zeros_like(x), self.ignored).vectors

        def solve(loads: Floats) -> Floats:
            operators = multiply, lambda vector: self.solve(vector / weights), self.measure.halo.team
            return np.hstack(
                [gmres(*operators, weights * each[:, None], GMRES_GAIN, GMRES_ITERATIONS) for each in loads.T]
            )

        return (
            self._replace(solve=solve)
            .answer(b, goal._replace(steps=GMRES_ROUNDS, harmless=np.inf), start)
            ._replace(is_cut_short=False)
        )

    def _polished(self, start: Floats, b: Floats, goal: Goal) -> Floats:
        """With precise residuals, x itself converges. If that is slow, GMRES helps (Carson and Higham, 2017)."""
        team = self.measure.halo.team
        x = start
        last = 1.0
        ignored = np.empty(0, int) if self.ignored is None else self.ignored

        def correction(x: Floats, b: Floats) -> Floats:
            (r := self.measure.precise_residual(x, b))[ignored] = 0
            return self.solve(r) / self.scale

        def share_of(change: Floats) -> float:
            largest = team.max(
                np.array([abs(change).max(axis=0, initial=0), abs(x / self.scale).max(axis=0, initial=0)])
            )
            return float((largest[0] / np.maximum(largest[1], np.finfo(float).tiny)).max())

        for step in range(POLISHING_STEPS):
            share = share_of(change := correction(x, b))
            if step > 0 and not share < last / 2:
                return x if last < 0.1 else start
            if not share < SLOW * last:
                operators = lambda v: -correction(self.scale * v, np.zeros_like(v)), np.copy, team
                change = np.hstack([gmres(*operators, each[:, None], 1e-4, GMRES_ITERATIONS // 2) for each in change.T])
            if not math.isfinite(share := max(share_of(change), share)):
                return x
            x, left, last = x + self.scale * change, share * share / last, share
            if left < goal.acceptable:
                break
        return x

    def _without_noise(self, x: Floats, b: Floats, old: Residual) -> tuple[Floats, Residual]:
        """A row that says `u = 0` is only content with an exact zero, which no correction gives."""
        is_noise = (b == 0) & (abs(old.vectors) > 0.01 * old.terms)
        cleaned = np.where(self.measure.unknowns_in(is_noise), 0, x)
        new = self.measure.residual(cleaned, b, self.ignored)
        return _chosen((new.error < old.error / 2) & (new.mean < old.mean), (cleaned, new), (x, old))


def _chosen(is_new: Floats, new: tuple[Floats, Residual], old: tuple[Floats, Residual]) -> tuple[Floats, Residual]:
    if is_new.all() or not is_new.any():
        return new if is_new.all() else old
    return np.where(is_new, new[0], old[0]), Residual(
        *(np.where(is_new, *pair) for pair in zip(new[1], old[1], strict=True))
    )


def shortfall(error: float, eps: float) -> IllConditionedWarning:
    dtype = "float32" if eps > 1e-10 else "float64"
    return IllConditionedWarning(
        f"refinement stopped at a backward error of {error:.1e}, short of {dtype} accuracy: "
        "allow more steps, or factor in double precision"
    )
