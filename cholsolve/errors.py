"""The exceptions and warnings that cholsolve raises."""

import inspect
import warnings

from numpy.linalg import LinAlgError


class CholsolveError(Exception):
    """The base of every error that cholsolve raises."""


class InputError(CholsolveError, ValueError):
    """A matrix, vector, option or file that cannot be used. Nothing was changed."""


class UnknownOptionError(InputError, TypeError):
    """A misspelt keyword, for which Python itself would raise TypeError."""


class NotSymmetricError(InputError):
    """The matrix is not symmetric (Hermitian, if complex), or only one triangle is stored."""


class PatternError(InputError):
    """The sparsity pattern is broken, or is not the one that was analysed."""


class NotPositiveDefiniteError(CholsolveError, LinAlgError):
    """A pivot was not positive. `column` is its index in the caller's numbering."""

    def __init__(self, message: str, column: int = -1) -> None:
        super().__init__(message)
        self.column = column


class MissingDiagonalError(PatternError, NotPositiveDefiniteError):
    """A diagonal entry is not stored: the pattern alone rules out positive definiteness."""


class IllConditionedWarning(RuntimeWarning):
    """A solution may have no correct digits. `column` is that of the pivot that rounding wiped out, if one was."""

    def __init__(self, message: str, column: int = -1) -> None:
        super().__init__(message)
        self.column = column


def warn_caller(warning: Warning) -> None:
    """Issue a warning that points at the first line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("cholsolve."):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def failed_pivot(column: int, dtype: object) -> NotPositiveDefiniteError:
    return NotPositiveDefiniteError(
        f"the matrix is not positive definite: the pivot of column {column} is not positive in {dtype}. "
        "Check the boundary conditions and the signs, or regularize it with shift=. "
        "A matrix that is meant to be indefinite or singular needs definite=False",
        column,
    )


def vanished_pivot(column: int, dtype: object) -> IllConditionedWarning:
    return IllConditionedWarning(
        f"the matrix is singular to {dtype} precision: rounding error is all that is left of the pivot of "
        f"column {column}. Is a boundary condition missing? See also condest()",
        column,
    )
