"""Telling a matrix that is singular from one that is only ill-conditioned, whatever its scaling and ordering.

A direction v has the energy v^H A v. Rounding the entries of A changes that energy by up to about eps sum(e_i),
where e_i = a_ii |v_i|^2. The matrix is singular to working precision if some direction keeps no more than that.
No single pivot can tell: the rounding error of a stiff part may surface in the pivot of a soft one. So we probe with
half a solve, which finds the direction of least energy.
"""

import math

import numpy as np

from cholsolve.inputs.rows import Rows
from cholsolve.records import Dtype, Floats, Ints, Values
from cholsolve.runtime.jit import kernel
from cholsolve.runtime.traps import without_any_traps
from cholsolve.solves.conversion import Solver
from cholsolve.solves.sweeps import BACKWARD, FORWARD

# Errors that are spread over many rows mostly cancel. Singular matrices have kept up to 0.8 eps sum(e_i).
SPREAD_ERROR = 1.5
# One row's error has nothing to cancel with, and its diagonal entry may be a sum of thousands of terms.
ROW_ERROR = {"f": 50.0, "d": 2000.0}
ERROR_PER_ENTRY = 0.25
CLEARLY_REGULAR = 1e-4  # a first probe that finds a smaller share of error needs no second look
LARGEST_FALL = 4.0  # of a pivot beside its diagonal entry, before the next probe
LOADS = np.random.default_rng(0).uniform(1, 2, 1021) * np.random.default_rng(1).choice([-1, 1], 1021)


@without_any_traps
def probe(solver: Solver, rows: Rows, values: Values) -> tuple[float, int | None]:
    """The share of the least energy that may be rounding error, which is 1 or more if the matrix is singular.

    The rank that has the pivot to blame also gets its place in the result of a forward solve.
    """
    team, direction, index = rows.team, probing_loads(len(rows), solver.dtype), None
    share = _error_share(solver, rows, values, direction)
    for _ in range(2 if share > CLEARLY_REGULAR else 0):  # inverse iteration
        solver.solve(direction, direction, FORWARD)
        largest = team.max(own := abs(direction).max(initial=0))
        index = None if own < largest or not len(direction) else int(abs(direction).argmax())
        if np.isfinite(largest):
            direction /= largest
            direction /= math.hypot(*team.share(np.linalg.norm(direction)))
        share = _error_share(solver, rows, values, direction)
    return share, index


def _error_share(solver: Solver, rows: Rows, values: Values, vector: Floats) -> float:
    """Turn y into v = L^-H y, whose energy is |y|^2, and bound its error. Leaves diag(A) v in `vector`."""
    limits = np.finfo(vector.dtype)
    solver.solve(vector, vector, BACKWARD)
    totals, worsts = zip(
        *rows.team.share(
            _weigh((rows.indptr, rows.diagonal), values.data, values.shift, ROW_ERROR[limits.dtype.char], vector)
        ),
        strict=True,
    )
    return float(limits.eps) * max(SPREAD_ERROR * sum(totals), *worsts) if sum(totals) < np.inf else np.inf


def probing_loads(n: int, dtype: Dtype) -> Floats:
    """Fixed but irregular numbers, none of them small, so that every pivot's direction is in the probe."""
    return LOADS[:n].astype(dtype) if n <= len(LOADS) else np.tile(LOADS.astype(dtype), n // len(LOADS) + 1)[:n]


@kernel
def _weigh(
    pattern: tuple[Ints, Ints], values: Floats, shift: float, row_error: float, v: Floats
) -> tuple[float, float]:
    (indptr, diagonal), total, worst = pattern, 0.0, 0.0
    for i in range(len(v)):
        weight = values[np.uint64(diagonal[i])].real + shift
        energy = (weight * v[i].real) * v[i].real + (weight * v[i].imag) * v[i].imag
        total, worst = total + energy, max(worst, energy * (row_error + ERROR_PER_ENTRY * (indptr[i + 1] - indptr[i])))
        v[i] *= weight
    return total, worst
