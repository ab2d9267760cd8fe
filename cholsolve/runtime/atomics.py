"""Counters that threads share, each an element of an int64 array."""

from cholsolve.records import Ints
from cholsolve.runtime.jit import inlined, intrinsic

SPINS_BEFORE_YIELDING = 2000


@intrinsic
def atomic_add(counters: Ints, index: int, value: int) -> int: ...  # returns the count from before
@intrinsic
def atomic_min(counters: Ints, index: int, value: int) -> int: ...  # likewise
@intrinsic
def atomic_read(counters: Ints, index: int) -> int: ...
@intrinsic
def yield_core() -> None: ...


@inlined
def wait_until(counters: Ints, index: int, value: int) -> None:
    """Spin until a counter reaches `value`, giving way if the thread that we wait for may need this core."""
    spins = 0
    while atomic_read(counters, index) < value:
        spins += 1
        if spins > SPINS_BEFORE_YIELDING:
            yield_core()
