"""Telling a matrix that is singular from one that is only ill-conditioned, whatever its scaling and ordering.

A direction v has the energy v^H A v. Rounding the entries of A changes that energy by up to about eps sum(e_i),
where e_i = a_ii |v_i|^2. The matrix is singular to working precision if some direction keeps no more than that.
No single pivot can tell: the rounding error of a stiff part may surface in the pivot of a soft one. So we probe with
half a solve, which finds the direction of least energy. Later steps are probed only if a pivot has fallen since.
"""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from cholsolve.records import NONE, Dtype, Floats, Ints, Operands
from cholsolve.runtime.jit import kernel
from cholsolve.runtime.traps import without_any_traps
from cholsolve.solves.triangular import BACKWARD, FORWARD

# Errors that are spread over many rows mostly cancel. Singular matrices have kept up to 0.8 eps sum(e_i).
SPREAD_ERROR = 1.5
# One row's error has nothing to cancel with, and its diagonal entry may be a sum of thousands of terms.
ROW_ERROR = {"f": 50.0, "d": 2000.0}
ERROR_PER_ENTRY = 0.25
CLEARLY_REGULAR = 1e-4  # a first probe that finds a smaller share of error needs no second look
LARGEST_FALL = 4.0  # of a pivot beside its diagonal entry, before the next probe
LOADS = np.random.default_rng(0).uniform(1, 2, 1021) * np.random.default_rng(1).choice([-1, 1], 1021)


class HalfSolver(Protocol):
    dtype: Dtype

    def solve(self, b: Floats, x: Floats, halves: int) -> None: ...


class SingularityTest:
    """`floors` holds, for each column, the share of its diagonal entry below which the kernels report a pivot.

    Where the unknowns are spread over ranks, `share` gives every rank's value for one's own.
    """

    def __init__(
        self,
        solver: HalfSolver,
        place: Ints,
        diagonal: Ints,
        indptr: Ints,
        share: Callable[[Any], list[Any]] = lambda value: [value],
    ) -> None:
        self._solver, self._pattern, self._share = solver, (place, diagonal, indptr), share
        self.floors = np.full(len(diagonal) - 1, np.finfo(np.float32).tiny, np.float32)
        self.is_due = True

    @without_any_traps
    def vanished_pivot(self, operands: Operands) -> int | None:
        """The column, in elimination order, whose pivot is only rounding error. None if the matrix is regular.

        It is NONE if another rank has that column.
        """
        self.is_due = True
        direction = probing_loads(len(self._pattern[0]), self._solver.dtype)
        share, column = self._error_share(direction, operands), 0
        for _ in range(2 if share > CLEARLY_REGULAR else 0):  # inverse iteration
            self._solver.solve(direction, direction, FORWARD)
            largest = np.max(self._share(own := abs(direction).max(initial=0)))
            column = NONE if own < largest or not len(direction) else int(abs(direction).argmax())
            if np.isfinite(largest):
                direction /= largest
                direction /= math.hypot(*self._share(np.linalg.norm(direction)))
            share = self._error_share(direction, operands)
        if not share < 1:
            return column
        _set_floors(self._pattern[1], operands, max(share**0.5, 1 / LARGEST_FALL))
        self.is_due = False
        return None

    def _error_share(self, vector: Floats, operands: Operands) -> float:
        """Turn y into v = L^-H y, whose energy is |y|^2, and bound its error. Leaves diag(A) v in `vector`."""
        limits = np.finfo(vector.dtype)
        self._solver.solve(vector, vector, BACKWARD)
        parts = self._share(_weigh(self._pattern, operands, ROW_ERROR[limits.dtype.char], vector))
        total, worst = sum(part[0] for part in parts), max(part[1] for part in parts)
        return float(limits.eps) * max(SPREAD_ERROR * total, worst) if total < np.inf else np.inf


def probing_loads(n: int, dtype: Dtype) -> Floats:
    """Fixed but irregular numbers, none of them small, so that every pivot's direction is in the probe."""
    return LOADS[:n].astype(dtype) if n <= len(LOADS) else np.tile(LOADS.astype(dtype), n // len(LOADS) + 1)[:n]


@kernel
def _weigh(pattern: tuple[Ints, Ints, Ints], operands: Operands, row_error: float, v: Floats) -> tuple[float, float]:
    place, diagonal, indptr = pattern
    total = worst = 0.0
    for i in range(len(v)):
        weight = operands.entries[np.uint64(diagonal[np.uint64(place[i])])].real + operands.shift
        energy = (weight * v[i].real) * v[i].real + (weight * v[i].imag) * v[i].imag
        total, worst = total + energy, max(worst, energy * (row_error + ERROR_PER_ENTRY * (indptr[i + 1] - indptr[i])))
        v[i] *= weight
    return total, worst


@kernel
def _set_floors(diagonal: Ints, operands: Operands, fraction: float) -> None:
    for j in range(len(operands.floors)):
        reciprocal = np.float64(operands.reciprocals[j].real)
        weight = operands.entries[np.uint64(diagonal[j])].real + operands.shift
        operands.floors[j] = fraction / ((weight * reciprocal) * reciprocal)
