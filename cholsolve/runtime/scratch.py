"""Work arrays for compiled code. Each lasts until the function that asked for it returns."""

from cholsolve.records import Dtype, Floats
from cholsolve.runtime.jit import Pointer, intrinsic


@intrinsic
def scratch(size: int, dtype: Dtype) -> Floats: ...  # as np.empty
@intrinsic
def filled(size: int, value: complex, dtype: Dtype) -> Floats: ...  # as np.full
@intrinsic
def spare_room(like: Pointer, count: int) -> tuple[Pointer, bool]:
    """Room that the caller can do without, which starts on a cache line, and whether it could be had."""
