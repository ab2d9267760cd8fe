"""Solving exactly with a matrix that is symmetric only up to the errors of differencing or of discretization.

Its symmetric part is factored. Each solve is then refined against the whole matrix.
"""

from collections.abc import Callable

import numpy as np

from cholsolve.accuracy.backward_error import ErrorMeasure
from cholsolve.accuracy.refinement import Goal, Refinement
from cholsolve.errors import NotSymmetricError
from cholsolve.inputs.rows import Rows
from cholsolve.records import Floats

MOST_STEPS = 20


def symmetric_part(rows: Rows, values: Floats, is_hermitian: bool, tolerance: float) -> Floats | None:
    """None if two mirrored entries differ by more than `tolerance` times the largest entries in their rows."""
    mirrors = rows.mirrored(values).conj() if is_hermitian else rows.mirrored(values)
    largest = rows.largest(abs(values))
    bounds = tolerance * np.minimum(largest[rows.row_of_entries()], rows.halo.widened(largest)[rows.graph.indices])
    return None if rows.team.any((abs(values - mirrors) > bounds).any()) else (values + mirrors) / 2


class NearlySymmetric:
    def __init__(self, rows: Rows, values: Floats, is_hermitian: bool) -> None:
        self._rows, self._values, self._is_hermitian = rows, values, is_hermitian
        self._measures: dict[bool, ErrorMeasure] = {}

    def solve(self, precondition: Callable[[Floats], Floats], b: Floats, is_mirrored: bool) -> Floats:
        """With the matrix, or with its mirror image, which has the same symmetric part."""
        rows, eps, columns = self._rows, float(np.finfo(b.dtype).eps), b[:, None] if b.ndim == 1 else b
        if rows.team.any(is_mirrored not in self._measures):
            values = rows.mirrored(self._values) if is_mirrored else self._values
            values = values.conj() if is_mirrored and self._is_hermitian else values
            self._measures[is_mirrored] = ErrorMeasure(rows.graph, values, rows.halo)
        refinement, goal = Refinement(precondition, self._measures[is_mirrored]), Goal.rounding(eps, MOST_STEPS)
        x, error, _ = refinement.answer(columns, goal)
        if not error <= goal.acceptable:  # the asymmetry outweighs the lowest modes, which GMRES can learn
            x, error, _ = refinement.by_gmres(columns, goal, x)
        if not error <= eps**0.5:
            raise NotSymmetricError(
                "the matrix is nearly symmetric, but too ill-conditioned for its symmetric part to stand for it"
            )
        return x.reshape(b.shape)
