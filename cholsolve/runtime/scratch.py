"""Work arrays for compiled code. Each lasts until the function that asked for it returns."""

from cholsolve.records import Dtype, Floats
from cholsolve.runtime.jit import Pointer, intrinsic


@intrinsic
def scratch(size: int, dtype: Dtype) -> Floats: ...  # as np.empty
@intrinsic
def filled(size: int, value: complex, dtype: Dtype) -> Floats: ...  # as np.full
@intrinsic
def on_stack(like: Pointer, count: int) -> Pointer:
    """Room for a bounded number of numbers, which cannot fail to be had. It starts on a cache line."""
