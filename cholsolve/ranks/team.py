"""The ranks that work on one matrix. Every method is collective."""

from collections.abc import Callable
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from cholsolve.records import Floats

Result = TypeVar("Result")


class Team:
    """One rank alone, for which nothing has to travel. `MpiTeam` is the team of several."""

    rank, size = 0, 1

    def together(self, work: Callable[[], Result]) -> Result:
        """Run `work`, within which the other methods may be called. If it raises on one rank, it raises on all."""
        return work()

    def agree(self) -> None:
        """Go on only if no rank has raised."""

    def share(self, value: Result) -> list[Result]:
        """Every rank's value."""
        return [value]

    def on_first(self, work: Callable[[], Result]) -> Result | None:
        """Run `work` on the first rank, while the others rest. They get None."""
        return work()

    def gather(self, rows: Floats) -> Floats:
        """All ranks' rows, on the first."""
        return rows

    def deal(self, whole: Floats, rows: Floats) -> None:
        """The reverse: fill each rank's rows from the first one's array."""
        rows[...] = whole

    def sum(self, value: Any) -> Any:
        return reduce(np.add, self.share(value))

    def max(self, value: Any) -> Any:
        return reduce(np.maximum, self.share(value))

    def any(self, value: object) -> bool:
        return any(self.share(bool(value)))

    def first(self, value: Result | None) -> Result | None:
        """The first of the ranks' values that is not None."""
        return next((each for each in self.share(value) if each is not None), None)


ALONE = Team()
