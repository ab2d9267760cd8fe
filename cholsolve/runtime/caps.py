"""Living under a cap on the address space, as `ulimit -v` and `ulimit -d` set.

LLVM, BLAS and the dynamic loader abort, exit or hang when memory is refused. So we look before we call them.
"""

import mmap
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from cholsolve.errors import Message, Remedy
from cholsolve.runtime.machine import address_caps, available_bytes, fits_in_memory, readable_size

MB = 1 << 20
UNFORESEEN = "this call needs more than"  # which says less than any estimate
RAISE_THE_CAP = Remedy("Raise the limit that `ulimit -v` or `ulimit -d` has set")


def has_address_space(size: int) -> bool:
    if sys.platform != "win32" and address_caps():
        try:
            mmap.mmap(-1, size, mmap.MAP_PRIVATE).close()
        except OSError:
            return False
    return True


def require_address_space(size: int, purpose: str, *remedies: Remedy) -> None:
    if not has_address_space(size):
        cause = f"{purpose} needs another {readable_size(size)} of memory, which the system refused"
        raise MemoryError(Message(cause, RAISE_THE_CAP, *remedies))


@contextmanager
def needing_about(size: int, purpose: str) -> Iterator[None]:
    """For work with many allocations, of which the one that fails says little. It starts only if it may fit."""
    cause = f"{purpose} needs about {readable_size(size)} of memory"
    if not fits_in_memory(size // 3):
        raise MemoryError(Message(f"{cause}, but only {readable_size(available_bytes())} are available"))
    try:
        yield
    except MemoryError as error:
        if error.args and isinstance(error.args[0], Message) and not str(error).startswith(UNFORESEEN):
            raise
        raise MemoryError(
            Message(f"{cause}, which the system refused", *[RAISE_THE_CAP] * bool(address_caps()))
        ) from error


def raise_with_the_cap(error: MemoryError) -> None:
    """NumPy names only the array that was one too many, and Python not even that."""
    if " needs " not in str(error) and (caps := address_caps()):
        cause = f"{UNFORESEEN} the {readable_size(min(caps.values()))} of memory that the process may use"
        raise MemoryError(Message(f"{cause} ({error})" if str(error) else cause, RAISE_THE_CAP)) from error
