"""What makes a pivot good enough, in a matrix that is scaled to entries of about 1.

The error in A is about eps |W| |W|^H, so a column of W may not grow beyond a limit, unless it is a small multiple of
its own pivot. A tiny pivot may also not be far below its column, so that it shows a null vector if there is one.
A pivot that is only rounding error is pinned: the tiles take 1 in its place. Its column must then be so too.
"""

import numpy as np

from cholsolve.records import NULL_PIVOT
from cholsolve.runtime.jit import inlined
from cholsolve.runtime.pointers import Pointer, scalar_like

LARGEST_MULTIPLE = 20.0  # the square of a multiplier that is always good enough
TINY_MULTIPLE = 100.0  # beside a tiny pivot, the square of a multiplier may be this many times the limit
LEAST_NOISE = 25.0  # the square of an entry that may always lie beside a pinned pivot, in units of the largest such
DOUBLE_NULL, SINGLE_NULL = NULL_PIVOT["d"], NULL_PIVOT["f"]
DOUBLE_TINY, SINGLE_TINY = 1.5e-8, 3e-4


@inlined
def square(number: complex) -> float:
    return np.float64(number.real) * number.real + np.float64(number.imag) * number.imag


@inlined
def null_pivot(panel: Pointer) -> float:
    """The size below which a pivot is pinned."""
    return SINGLE_NULL if scalar_like(panel, 1 + 1e-10) == 1 else DOUBLE_NULL


@inlined
def tiny_pivot(panel: Pointer) -> float:
    return SINGLE_TINY if scalar_like(panel, 1 + 1e-10) == 1 else DOUBLE_TINY


@inlined
def largest_square(panel: Pointer, pivot: float, limit: float) -> float:
    """How large |W_ij|^2 may be in the column of a pivot of this size."""
    if pivot < null_pivot(panel):
        return null_pivot(panel) ** 2 * max(limit, LEAST_NOISE)
    return max(LARGEST_MULTIPLE * pivot, limit * (TINY_MULTIPLE * pivot if pivot < tiny_pivot(panel) else 1.0))
