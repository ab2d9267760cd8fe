"""Work arrays for compiled code. Those that it asks for itself last until its function returns."""

import numpy as np

from cholsolve.records import Dtype, Floats
from cholsolve.runtime.jit import Pointer, intrinsic


def aligned_empty(size: int, dtype: Dtype) -> Floats:
    """An uninitialized array that starts on a cache line."""
    room = np.empty(size * dtype.itemsize + 64, np.uint8)
    return room[(skipped := -room.ctypes.data % 64) : skipped + size * dtype.itemsize].view(dtype)


@intrinsic
def scratch(size: int, dtype: Dtype) -> Floats: ...  # as np.empty
@intrinsic
def filled(size: int, value: complex, dtype: Dtype) -> Floats: ...  # as np.full
@intrinsic
def spare_room(like: Pointer, count: int) -> tuple[Pointer, bool]:
    """Room that the caller can do without, which starts on a cache line, and whether it could be had."""
