"""What a factorization method is given, and what it offers."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from cholsolve.kernels.routines import Dense
from cholsolve.records import Ints, Numbers
from cholsolve.runtime.libraries import Library

Progress = Callable[[float], object]


class Backend(NamedTuple):
    """The routines and the threads that a factor's options have chosen."""

    dense: Dense
    library: Library | None  # None if tiles do everything
    threads: int
    is_serial: bool  # one task after another, with the threads given to BLAS


class Method(Protocol):
    workspace_bytes: int

    def run(self, numbers: Numbers, progress: Progress | None) -> Ints:
        """Factor, and return the board, which tells of failed and weak pivots."""
