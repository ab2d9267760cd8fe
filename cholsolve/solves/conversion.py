"""Solves for right-hand sides of any dtype and memory layout."""

from typing import Protocol

import numpy as np

from cholsolve.inputs.vectors import is_plain, solution_dtype
from cholsolve.records import Dtype, Floats
from cholsolve.solves.sweeps import BOTH, FORWARD

# Single precision spans only 1e-38 to 1e38. Scaling a solve to about this size leaves room for growth above it.
SINGLE_TOP, SINGLE_BOTTOM = 1e27, 1e-36


class Solver(Protocol):
    dtype: Dtype

    def solve(self, b: Floats, x: Floats, halves: int) -> None:
        """Both are contiguous, in either order, and of one shape and the solver's dtype. They may be one array."""

    def reciprocals(self) -> Floats:
        """1 / diag(L) in double precision, in the caller's numbering."""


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
    if halves & BOTH != BOTH:
        return solve_any(solver, (b / scale).astype(solver.dtype), None, halves) * scale
    is_lost = magnitudes * np.minimum(reciprocals**2, 1) < SINGLE_BOTTOM * scale
    x = solve_any(solver, np.where(is_lost, 0, b / scale).astype(solver.dtype), None, halves) * scale
    matters = is_lost & (magnitudes * reciprocals**2 > np.finfo(solver.dtype).eps * abs(x))
    if matters.any() and not (is_lost | (magnitudes == 0)).all():
        x += _solve_in_single(solver, np.where(is_lost, b, 0), halves)
    return x
