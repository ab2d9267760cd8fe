"""The exceptions and warnings that cholsolve raises, and the remedies that they carry."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from numpy.linalg import LinAlgError

Spelling = Callable[[Mapping[str, Any]], str | None]  # how a front end writes some options, or None if it lacks one


class Remedy:
    """Advice in which `{}` stands for some options. In lower case, it continues the sentence before it.

    An option's value may be `...` for one of the user's choice, or a tuple of alternatives. `call` names a method.
    """

    def __init__(self, advice: str, **options: object) -> None:
        self.advice, self.options = advice, options


class Message(str):
    """An exception's text. It reads as advice for Python, and other front ends word it anew from its parts."""

    cause: str
    remedies: tuple[Remedy, ...]

    def __new__(cls, cause: str, *remedies: Remedy) -> "Message":
        message = super().__new__(cls, _worded(cause, remedies, _in_python))
        message.cause, message.remedies = cause, remedies
        return message

    def __reduce__(self) -> tuple[Any, ...]:
        return Message, (self.cause, *self.remedies)

    @classmethod
    def of(cls, error: BaseException) -> "Message":
        return error.args[0] if error.args and isinstance(error.args[0], cls) else cls(str(error))

    def after(self, context: str) -> "Message":
        return Message(context + self.cause, *self.remedies)

    def advising(self, *more: Remedy) -> "Message":
        return Message(self.cause, *self.remedies, *more)

    def worded(self, spell: Spelling) -> str:
        """Without the remedies that the front end cannot offer."""
        return _worded(self.cause, self.remedies, spell)


def _worded(text: str, remedies: tuple[Remedy, ...], spell: Spelling) -> str:
    for remedy in remedies:
        if (options := spell(remedy.options) if remedy.options else "") is not None:
            text += (": " if remedy.advice[0].islower() else ". ") + remedy.advice.replace("{}", options)
    return text


def _in_python(options: Mapping[str, Any]) -> str:
    return " and ".join(f"{v}()" if name == "call" else f"{name}={value_text(v, repr)}" for name, v in options.items())


def value_text(value: object, write: Callable[[object], str] = str) -> str:
    """The value of a remedy's option."""
    if isinstance(value, tuple):
        return " or ".join(map(write, value))
    return "" if value is ... else f"{value:g}".replace("e-0", "e-") if isinstance(value, float) else write(value)


class CholsolveError(Exception):
    """The base of every error that cholsolve raises."""


class InputError(CholsolveError, ValueError):
    """A matrix, vector, option or file that cannot be used. Nothing was changed."""


class UnknownOptionError(InputError, TypeError):
    """A misspelt keyword, for which Python itself would raise TypeError."""


class NotFiniteError(InputError):
    """NaN or Inf in the matrix, which in a time step is a numerical failure rather than misuse."""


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


class SingularWarning(IllConditionedWarning):
    """The matrix is singular to rounding, and the solution depends on that."""


class NoSolutionWarning(SingularWarning):
    """The right-hand side is not in the matrix's range. `share` is the part of it that does not balance."""

    share = 0.0


_held: ContextVar[list[Warning] | None] = ContextVar("held warnings", default=None)


@contextmanager
def held_warnings() -> Iterator[list[Warning]]:
    """Collect this thread's warnings from us, for a front end to reword. `catch_warnings` is not safe in threads."""
    token = _held.set(held := list[Warning]())
    try:
        yield held
    finally:
        _held.reset(token)


def warn_caller(warning: Warning | None) -> None:
    """Issue a warning, if there is one, that points at the first line outside this package."""
    if warning is None:
        return
    if (held := _held.get()) is not None:
        held.append(warning)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("cholsolve."):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def failed_pivot(column: int, dtype: object) -> NotPositiveDefiniteError:
    message = Message(
        f"the matrix is not positive definite: the pivot of column {column} is not positive in {dtype}",
        Remedy("Check the boundary conditions and the signs"),
        Remedy("Or regularize it with {}", shift=...),
        Remedy("A matrix that is meant to be indefinite or singular needs {}", definite=False),
    )
    return NotPositiveDefiniteError(message, column)


def vanished_pivot(column: int, dtype: object) -> IllConditionedWarning:
    message = Message(
        f"the matrix is singular to {dtype} precision: rounding error is all that is left of the pivot of "
        f"column {column}",
        Remedy("See whether a boundary condition is missing"),
        Remedy("See also {}", call="condest"),
    )
    return IllConditionedWarning(message, column)


def nearly_singular(dtype: object, is_loaded: bool = False) -> SingularWarning:
    load = " and b is not in its range" * is_loaded
    cause = f"the matrix is singular to {dtype} precision{load}, so the solution may have no correct digits"
    return SingularWarning(
        Message(cause, Remedy("See whether a boundary condition is missing"), Remedy("See also {}", call="condest"))
    )


def no_solution(share: float) -> NoSolutionWarning:
    cause = "the matrix is singular and b is not in its range, so no x solves the system"
    warning = NoSolutionWarning(Message(cause, Remedy("See {}", call="null_space")))
    warning.share = share
    return warning
