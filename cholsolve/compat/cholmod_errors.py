"""scikit-sparse's exceptions and warnings, and turning ours into them."""

from collections.abc import Iterator
from contextlib import contextmanager

from scipy.sparse import SparseEfficiencyWarning

import cholsolve
from cholsolve.errors import held_warnings, warn_caller


class CholmodError(Exception):
    """The base of this module's errors."""


class CholmodNotPositiveDefiniteError(CholmodError):
    """`column` is the place in the order of elimination at which the factorization stopped."""

    def __init__(self, message: str, column: int | None = None, factor: object = None) -> None:
        super().__init__(message)
        self.column, self.factor = column, factor


class CholmodNotInstalledError(CholmodError):
    """Never raised, since every ordering has a stand-in that is built in."""


class CholmodOutOfMemoryError(CholmodError, MemoryError):
    """The factor does not fit in memory."""


class CholmodTooLargeError(CholmodError):
    """Never raised, since indices widen by themselves."""


class CholmodInvalidError(CholmodError):
    """A matrix or a vector cannot be used."""


class CholmodGpuProblemError(CholmodError):
    """Never raised, since no GPU is used."""


class CholmodWarning(UserWarning):
    """The base of this module's warnings. By itself it says that a matrix is singular to working precision."""


class CholmodSmallDiagonalWarning(CholmodWarning):
    """Never given, since no pivot is ever raised to a bound."""


class CholmodTypeConversionWarning(CholmodWarning, SparseEfficiencyWarning):  # type: ignore[misc]  # SciPy is untyped
    """A matrix was not in CSC format."""


@contextmanager
def translated() -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        raise CholmodOutOfMemoryError(str(error)) from error
    except cholsolve.CholsolveError as error:
        raise CholmodInvalidError(str(error)) from error


@contextmanager
def translated_warnings() -> Iterator[None]:
    with held_warnings() as doubts:
        yield
    for doubt in doubts:
        warn_caller(CholmodWarning(str(doubt)))
