"""Iterative refinement: correcting a solution by solving for its residual."""

from collections.abc import Callable

import numpy as np

from cholsolve.accuracy.backward_error import ErrorMeasure, Residual
from cholsolve.errors import IllConditionedWarning
from cholsolve.inputs.vectors import solution_dtype
from cholsolve.records import Floats
from cholsolve.solves.conversion import Solver, solve_any
from cholsolve.solves.triangular import BOTH

# Backward errors, in units of the solution's eps. Computing a long row's residual alone can leave tens of them.
CONVERGED_ERROR, ACCEPTABLE_ERROR = 2, 200
SHORTFALL = (
    "refinement stopped at a backward error of {error:.1e}, short of {dtype} accuracy: "
    "allow more steps, or factor in double precision"
)


def solve_refined(
    solver: Solver, measure: ErrorMeasure, b: Floats, steps: int, eps: float = 0.0
) -> tuple[Floats, IllConditionedWarning | None]:
    """Refine to the solution's precision, or to `eps` if that is coarser. The warning says that this fell short."""
    dtype = solution_dtype(solver.dtype, b.dtype if b.dtype.kind in "fc" else np.dtype(float))
    eps, columns = max(eps, float(np.finfo(dtype).eps)), b[:, None] if b.ndim == 1 else b
    with np.errstate(all="ignore"):
        columns = columns.astype(np.result_type(dtype, np.float64))
        x, error = refined(lambda vectors: solve_any(solver, vectors, None, BOTH), measure, columns, steps, eps)
        x = x.astype(dtype, copy=False).reshape(b.shape)
    if error <= ACCEPTABLE_ERROR * eps:
        return x, None
    return x, IllConditionedWarning(SHORTFALL.format(error=error, dtype=dtype))


def refined(
    solve: Callable[[Floats], Floats], measure: ErrorMeasure, b: Floats, steps: int, eps: float
) -> tuple[Floats, float]:
    """Solve for the columns of b, and correct each by its residual until that is at rounding level or stops falling.

    Returns the solutions and their largest backward error.
    """
    with np.errstate(all="ignore"):
        x = solve(b)
        old = measure.residual(x, b)
        for _ in range(steps):
            if not (old.error > CONVERGED_ERROR * eps).any():
                break
            corrected = x + solve(old.vectors)
            new = measure.residual(corrected, b)
            # Rows whose solution is zero keep their error until all the others have nearly converged.
            if not (is_better := (new.error < old.error) | (new.size < old.size / 2)).any():
                break
            x = np.where(is_better, corrected, x)
            old = Residual(*(np.where(is_better, *pair) for pair in zip(new, old, strict=True)))
    return x, float(old.error.max(initial=0))
