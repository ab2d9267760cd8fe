"""Telling a small pivot from one that is nothing but rounding error.

The kernels flag a pivot that is weak beside its own diagonal entry. It is the energy v^H A v of a direction v that
L gives, and rounding the entries of A changes that energy by up to about eps sum(a_ii |v_i|^2). A singular matrix
cannot keep more energy than that, whatever its scaling and ordering.
"""

from typing import Any

import numpy as np

from cholsolve.numeric.solve import BACKWARD, Solver
from cholsolve.records import Floats, Ints

MARGIN = 1.1  # singular matrices have kept up to 0.75 of that bound, and the hardest sound one that we know 1.39


def weak_pivot(n: int, dtype: np.dtype[Any]) -> float:
    """The share of its diagonal entry below which a pivot gets a closer look. Singular Laplacians leave below n eps."""
    eps = float(np.finfo(dtype).eps)
    return float(min(64 * n * eps, eps ** (1 / 3)))


def vanished_pivot(solver: Solver, diagonal: Floats, reciprocals: Floats, perm: Ints) -> int | None:
    """The caller's column of the weakest pivot, if the weak ones are within rounding error of zero."""
    roots = np.sqrt(diagonal)
    weakness = roots * reciprocals.real
    direction = (weakness > weak_pivot(len(perm), solver.dtype) ** -0.5).astype(solver.dtype)
    solver.solve(direction, direction, BACKWARD)  # each weak pivot's direction, scaled to an energy of 1
    if np.linalg.norm(roots * direction[perm]) < (MARGIN * np.finfo(solver.dtype).eps) ** -0.5:
        return None
    return int(perm[weakness.argmax()])
