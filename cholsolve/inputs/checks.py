"""Refusing values that are not finite, not symmetric, or beyond a factor's range. Every method is collective."""

import numpy as np

from cholsolve.errors import InputError, NotFiniteError
from cholsolve.inputs.asymmetry import Asymmetry, asymmetry_error, first_asymmetry
from cholsolve.inputs.rows import Rows
from cholsolve.inputs.symmetry import SymmetryCheck
from cholsolve.inputs.vectors import is_finite
from cholsolve.records import Dtype, Floats, Ints
from cholsolve.runtime.jit import kernel

# How far an entry may be from its mirror image, relative to the scale that `first_asymmetry` gives it.
DOUBLE_TOLERANCE, SINGLE_TOLERANCE = 1e-12, 1e-5


class ValueCheck:
    def __init__(self, rows: Rows, check: bool | float, threads: int) -> None:
        """`check` is the option of that name."""
        self._rows, self._tolerance = rows, None if isinstance(check, bool) else check
        self._quick = None if check is False else SymmetryCheck(rows.symmetry, threads)

    def asymmetry(self, values: Floats, given: Dtype, hermitian: bool, by_rows: bool = True) -> Asymmetry | None:
        """Raises unless the values are finite. They are in double precision, but came in the dtype `given`."""
        rows, usual = self._rows, SINGLE_TOLERANCE if given.char in "efF" else DOUBLE_TOLERANCE
        tolerance = usual if self._tolerance is None else self._tolerance
        if self._quick is not None and not rows.team.any(self._quick.fails(rows.square(values), tolerance, hermitian)):
            return None
        self.require_finite(values, by_rows)
        return None if self._quick is None else first_asymmetry(rows, values, tolerance, hermitian)

    def is_plainly_symmetric(self, values: Floats, hermitian: bool) -> bool:
        tolerance = DOUBLE_TOLERANCE if self._tolerance is None else self._tolerance
        return self._quick is not None and not self._rows.team.any(
            self._quick.fails(self._rows.square(values), tolerance, hermitian)
        )

    def was_lenient(self) -> bool:
        """Whether the last values had a pair that differs by more than its own rounding."""
        return self._quick is not None and self._rows.team.any(self._quick.was_lenient)

    def require(self, values: Floats, given: Dtype, hermitian: bool, by_rows: bool = True) -> None:
        if (asymmetry := self.asymmetry(values, given, hermitian, by_rows)) is not None:
            raise asymmetry_error(self._rows, values if by_rows else self._rows.mirrored(values), asymmetry, hermitian)

    def require_finite(self, values: Floats, by_rows: bool = True) -> None:
        if not is_finite(values):
            # The entry named must be one that the caller stored.
            place = int(np.flatnonzero(~np.isfinite(values))[-1 if self._rows.triangle == "lower" else 0])
            position = self._rows.position_of(place)[:: 1 if by_rows else -1]
            raise NotFiniteError(f"entry {position} is {values[place]}: every value must be finite, not NaN or Inf")


def least_diagonal(rows: Rows, values: Floats) -> float:
    return _least_at(values, rows.diagonal)


@kernel
def _least_at(values: Floats, places: Ints) -> float:
    least = np.inf
    for place in places:
        least = min(least, values[np.uint64(place)].real)
    return least


def is_in_range(values: Floats, diagonal: Ints, dtype: Dtype) -> bool:
    limits = np.finfo(dtype)
    return dtype.char in "dD" or bool(
        limits.tiny <= values[diagonal].real.min(initial=1) <= values[diagonal].real.max(initial=1) <= limits.max
    )


def require_range(diagonal: Floats, dtype: Dtype) -> None:
    """In a positive definite matrix, the diagonal sets the scale of everything."""
    limits = np.finfo(dtype)
    if len(bad := np.flatnonzero((diagonal > limits.max) | ((diagonal < limits.tiny) & (diagonal > 0)))):
        raise InputError(
            f"entry ({bad[0]}, {bad[0]}) is {diagonal[bad[0]]:.3g}, outside the range of {dtype}: "
            "scale the matrix, or factor it in double precision"
        )
