"""Solves for right-hand sides of any dtype and memory layout, and iterative refinement."""

from collections.abc import Callable

import numpy as np

from cholsolve.accuracy import Gauge, Residual
from cholsolve.errors import IllConditionedWarning
from cholsolve.inputs.vectors import is_plain, solution_dtype
from cholsolve.numeric.solve import BOTH, FORWARD, Solver
from cholsolve.records import Floats

# Backward errors, in units of the solution's eps. Computing a long row's residual alone can leave tens of them.
CONVERGED_ERROR, ACCEPTABLE_ERROR = 2, 200
# Single precision spans only 1e-38 to 1e38. Scaling a solve to about this size leaves room for growth above it.
SINGLE_TOP, SINGLE_BOTTOM = 1e27, 1e-36


def solve_any(solver: Solver, b: Floats, out: Floats | None, halves: int) -> Floats:
    dtype = solver.dtype
    x = np.empty_like(b, solution_dtype(dtype, b.dtype)) if out is None else out
    if x.dtype != dtype or type(x) is not np.ndarray or not is_plain(x):
        x[...] = _solve_converted(solver, b, halves)
    elif b.dtype == dtype and is_plain(b) and (out is None or out is b or not np.may_share_memory(b, out)):
        solver.solve(b, x, halves)
    else:
        x[...] = b
        solver.solve(x, x, halves)
    return x


def _solve_converted(solver: Solver, b: Floats, halves: int) -> Floats:
    dtype = solver.dtype
    if b.dtype.kind == "c" and dtype.kind != "c":
        return _solve_converted(solver, b.real, halves) + 1j * _solve_converted(solver, b.imag, halves)
    if dtype.char in "dD" or b.dtype.char not in "dDgG" or b.size == 0:
        return solve_any(solver, b.astype(dtype), None, halves)
    with np.errstate(all="ignore"):
        return _solve_in_single(solver, b.reshape(len(b), -1), halves).reshape(b.shape)


def _solve_in_single(solver: Solver, b: Floats, halves: int) -> Floats:
    """Solve for double-precision columns, whose entries may span more than single precision can hold.

    With r = 1 / diag(L), the numbers in a solve are about b, b r and b r^2. Each column is scaled by a power of two,
    which loses nothing, so that all of those fit. Entries that then underflow get a solve of their own if they matter.
    """
    reciprocals, magnitudes = solver.reciprocals()[:, None], abs(b)
    halfway = (magnitudes * reciprocals if halves & FORWARD else magnitudes).max(axis=0)
    scale = np.ldexp(1.0, np.frexp(halfway * max(reciprocals.max(), 1 / reciprocals.min()) / SINGLE_TOP)[1])
    if halves != BOTH:
        return solve_any(solver, (b / scale).astype(solver.dtype), None, halves) * scale
    is_lost = magnitudes * np.minimum(reciprocals**2, 1) < SINGLE_BOTTOM * scale
    x = solve_any(solver, np.where(is_lost, 0, b / scale).astype(solver.dtype), None, BOTH) * scale
    matters = is_lost & (magnitudes * reciprocals**2 > np.finfo(solver.dtype).eps * abs(x))
    if matters.any() and not (is_lost | (magnitudes == 0)).all():
        x += _solve_in_single(solver, np.where(is_lost, b, 0), BOTH)
    return x


def solve_refined(
    solver: Solver, gauge: Gauge, b: Floats, steps: int, eps: float = 0.0
) -> tuple[Floats, IllConditionedWarning | None]:
    """Refine to the solution's precision, or to `eps` if that is coarser. The warning says that this fell short."""
    dtype = solution_dtype(solver.dtype, b.dtype if b.dtype.kind in "fc" else np.dtype(float))
    eps, columns = max(eps, float(np.finfo(dtype).eps)), b[:, None] if b.ndim == 1 else b
    with np.errstate(all="ignore"):
        columns = columns.astype(np.result_type(dtype, np.float64))
        x, error = refined(lambda vectors: solve_any(solver, vectors, None, BOTH), gauge, columns, steps, eps)
        x = x.astype(dtype, copy=False).reshape(b.shape)
    if error <= ACCEPTABLE_ERROR * eps:
        return x, None
    return x, IllConditionedWarning(
        f"refinement stopped at a backward error of {error:.1e}, short of {dtype} accuracy: "
        "allow more steps, or factor in double precision"
    )


def refined(solve: Callable[[Floats], Floats], gauge: Gauge, b: Floats, steps: int, eps: float) -> tuple[Floats, float]:
    """Solve for the columns of b, and correct each by its residual until that is at rounding level or stops falling.

    Returns the solutions and their largest backward error.
    """
    with np.errstate(all="ignore"):
        x = solve(b)
        old = gauge.residual(x, b)
        for _ in range(steps):
            if not (old.error > CONVERGED_ERROR * eps).any():
                break
            corrected = x + solve(old.vectors)
            new = gauge.residual(corrected, b)
            # Rows whose solution is zero keep their error until all the others have nearly converged.
            if not (is_better := (new.error < old.error) | (new.size < old.size / 2)).any():
                break
            x = np.where(is_better, corrected, x)
            old = Residual(*(np.where(is_better, *pair) for pair in zip(new, old, strict=True)))
    return x, float(old.error.max(initial=0))


def inverse_norm(solver: Solver, n: int) -> float:
    """A lower bound for the 1-norm of A^-1, almost always within a factor of 3 (Hager, 1984; Higham, 1988).

    SciPy's estimator would draw from the caller's global random state, so only its single-column form is used.
    """
    from scipy.sparse.linalg import LinearOperator, onenormest

    def apply(b: Floats) -> Floats:
        return solve_any(solver, np.asarray(b, np.result_type(b, solver.dtype, np.float64)), None, BOTH)

    inverse = LinearOperator((n, n), matvec=apply, rmatvec=apply, dtype=np.result_type(solver.dtype, np.float64))
    alternating = np.linspace(1, 2, n) * (-1.0) ** np.arange(n)  # catches what the iteration is blind to
    return float(max(onenormest(inverse, t=1), abs(apply(alternating)).sum() / abs(alternating).sum()))
