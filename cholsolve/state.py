"""What a factor holds after one refactorization, and who may write to it."""

import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from traceback import walk_stack
from types import FrameType
from typing import TypeVar

from cholsolve.errors import CholsolveError
from cholsolve.solves.accuracy import ErrorMeasure

Result = TypeVar("Result")
UNFINISHED = -1


@dataclass(slots=True, eq=False)
class FactorState:
    """Every refactorization makes a new one, so nothing that was derived from an old matrix can outlive it."""

    failure: int | None = UNFINISHED  # or the caller's column whose pivot failed, or None if all is well
    shift: float = 0.0
    measure: ErrorMeasure | None = None  # made when it is first needed, like `needs_refinement`
    needs_refinement: bool | None = None  # whether every solve has to be refined


class OneWriter:
    """Refuses a call while another is under way.

    A lock would stay taken if an interrupt came just before its release, or if its holder was left behind by a fork.
    So a writer only leaves its frame here, and counts for as long as that frame is running.
    """

    def __init__(self) -> None:
        self._frames: list[FrameType] = []

    def run(self, write: Callable[..., Result], *arguments: object) -> Result:
        try:
            self._frames.append(sys._getframe())
            if len(self._frames) > 1:
                self._refuse_overlap(sys._getframe())
            result = write(*arguments)
            self._frames.remove(sys._getframe())
            return result
        except BaseException:
            self._forget(sys._getframe())
            raise

    def _refuse_overlap(self, mine: FrameType) -> None:
        frames = self._frames.copy()
        for frame in frames[: frames.index(mine)]:
            if _is_running(frame):
                raise CholsolveError("this factor is already being refactored: give each thread its own, with copy()")
            self._forget(frame)

    def _forget(self, frame: FrameType) -> None:
        with suppress(ValueError):
            self._frames.remove(frame)


def _is_running(frame: FrameType) -> bool:
    return any(caller is frame for top in sys._current_frames().values() for caller, _ in walk_stack(top))
