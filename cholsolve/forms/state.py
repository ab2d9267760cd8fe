"""What a factor holds after one refactorization, and who may write to it."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from cholsolve.accuracy.backward_error import ErrorMeasure
from cholsolve.errors import CholsolveError, NotPositiveDefiniteError

Result = TypeVar("Result")
UNFINISHED = -1


@dataclass(slots=True, eq=False)
class FactorState:
    """Every refactorization makes a new one, so nothing that was derived from an old matrix can outlive it."""

    failure: int | None = UNFINISHED  # or the caller's column whose pivot failed, or None if all is well
    shift: float = 0.0
    measure: ErrorMeasure | None = None  # made when it is first needed, like `needs_refinement`
    needs_refinement: bool | None = None  # whether every solve has to be refined
    is_blurred: bool = False  # as in `Values`
    numbers: Any = None  # of a form that pivots, which a solve may replace by better ones
    adjoint: Any = None  # those numbers, and their view as the adjoint
    failed_rungs: tuple[object, ...] = ()  # those that have been tried for this matrix, in vain


def require_success(failure: int | None) -> None:
    if failure == UNFINISHED:
        raise CholsolveError("the last refactorization was interrupted or is still running: refactor first")
    if failure is not None:
        raise NotPositiveDefiniteError(
            f"the last matrix was not positive definite (column {failure}): refactor with one that is first", failure
        )


class OneWriter:
    """Refuses a call while another is under way. Unlike a lock, it is left free by an interrupt, and by a fork."""

    def __init__(self) -> None:
        self._claims: dict[int, object] = {}  # by process

    def run(self, write: Callable[..., Result], *arguments: object) -> Result:
        process, claim = os.getpid(), object()
        try:
            try:
                if self._claims.setdefault(process, claim) is not claim:
                    raise CholsolveError(
                        "this factor is already being refactored: give each thread its own, with copy()"
                    )
                return write(*arguments)
            finally:
                self._release(process, claim)
        except BaseException:
            self._release(process, claim)  # an interrupt may have cut the first release short
            raise

    def _release(self, process: int, claim: object) -> None:
        if self._claims.get(process) is claim:
            del self._claims[process]
