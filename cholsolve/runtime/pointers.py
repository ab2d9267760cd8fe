"""Raw pointers, calls by address, and other operations of the machine that numba does not offer."""

from cholsolve.records import Floats
from cholsolve.runtime.jit import Pointer as Pointer
from cholsolve.runtime.jit import intrinsic
from cholsolve.runtime.processor import TileShape


@intrinsic
def at(base: Floats | Pointer, offset: int) -> Pointer: ...  # to base[offset]
@intrinsic
def scalar_like(pointer: Pointer, value: complex) -> complex: ...  # converted to the type behind the pointer
@intrinsic
def fill_zero(pointer: Pointer, count: int) -> None: ...
@intrinsic
def copy_numbers(target: Pointer, source: Pointer, count: int) -> None: ...  # they must not overlap
@intrinsic
def prefetch(array: Floats, index: int) -> None: ...  # any index is safe
@intrinsic
def count_ones(word: int) -> int: ...
@intrinsic
def tile_shape(pointer: Pointer) -> TileShape: ...  # the largest for the numbers behind the pointer, as constants
@intrinsic
def packs_operands() -> bool: ...  # VectorUnit.packs, as a constant
@intrinsic
def flush_subnormals(is_on: bool) -> bool: ...  # for this thread, where the processor can; returns whether it was on
@intrinsic
def call_routine(address: int, pointers_and_integers: tuple[object, ...]) -> None: ...
@intrinsic
def call_fortran(address: int, arguments: tuple[object, ...]) -> int:
    """Call BLAS or LAPACK, passing scalars by reference. Returns the last integer argument, as the call left it."""
