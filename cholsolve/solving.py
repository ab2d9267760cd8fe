"""Solves for right-hand sides of any dtype and memory layout, and iterative refinement."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cholsolve.errors import IllConditionedWarning, warn_caller
from cholsolve.inputs.vectors import is_plain, solution_dtype
from cholsolve.numeric.solve import BOTH, Solver
from cholsolve.records import Floats

ACCEPTABLE_ERROR = 20  # normwise backward error, in units of the solution's eps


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
    if dtype.char in "dD" or b.dtype.char not in "dDgG":
        return solve_any(solver, b.astype(dtype), None, halves)
    # Single precision has a narrow range, so bring each column near 1. Powers of two lose nothing.
    scale = np.ldexp(0.5, np.frexp(abs(b).max(axis=0, initial=0))[1])
    result: Floats = solve_any(solver, (b / scale).astype(dtype), None, halves).astype(b.dtype) * scale
    return result


def solve_refined(solver: Solver, matrix: sp.csr_array, norm: float, b: Floats, steps: int) -> Floats:
    """Solve, then correct by the residual until the backward error is at rounding level or stops falling."""
    dtype = solution_dtype(solver.dtype, b.dtype if b.dtype.kind in "fc" else np.dtype(float))
    eps, b = float(np.finfo(dtype).eps), b.astype(np.result_type(dtype, np.float64))
    x = solve_any(solver, b, None, BOTH)
    residual, error = _residual(matrix, norm, x, b)
    for _ in range(steps):
        if not error.max(initial=0) > eps:
            break
        corrected = x + solve_any(solver, residual, None, BOTH)
        new_residual, new_error = _residual(matrix, norm, corrected, b)
        if not (is_better := new_error < error).any():
            break
        x, residual = np.where(is_better, corrected, x), np.where(is_better, new_residual, residual)
        error = np.minimum(error, new_error)
    if not error.max(initial=0) <= ACCEPTABLE_ERROR * eps:
        message = (
            f"refinement stopped at a backward error of {error.max():.1e}, short of {dtype} accuracy: "
            "allow more steps, or factor in double precision"
        )
        warn_caller(IllConditionedWarning(message))
    return x.astype(dtype, copy=False)


def _residual(matrix: sp.csr_array, norm: float, x: Floats, b: Floats) -> tuple[Floats, Any]:
    """b - A x, and each column's normwise backward error."""
    residual = b - matrix @ x
    largest_r, largest_x, largest_b = (abs(vector).max(axis=0, initial=0) for vector in (residual, x, b))
    return residual, largest_r / np.maximum(norm * largest_x + largest_b, np.finfo(float).tiny)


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
