"""What a factorization method is given, and what it offers."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from cholsolve.kernels.routines import DenseRoutines
from cholsolve.records import Ints, Operands
from cholsolve.runtime.libraries import Library

Progress = Callable[[float], object]


class Backend(NamedTuple):
    """The routines and the threads that a factor's options have chosen."""

    routines: DenseRoutines
    library: Library | None  # None if tiles do everything
    threads: int
    is_serial: bool  # one task after another, with the threads given to BLAS


class Method(Protocol):
    workspace_bytes: int

    def run(self, operands: Operands, progress: Progress | None) -> Ints:
        """Factor the matrix. The counters that it returns name the first pivot that failed, and the first that was
        weak.
        """
