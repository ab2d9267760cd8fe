"""The decorators that mark Python functions for compiling. Such code may not raise, or make NumPy arrays."""

from collections.abc import Callable
from enum import Enum
from functools import cache, wraps
from typing import Annotated, Any, TypeAlias, TypeVar, cast, get_type_hints

import numpy as np

from cholsolve.records import Dtype
from cholsolve.runtime.loader import address_of, builtin_for
from cholsolve.runtime.signatures import Caller, Category, Kind, kind_of

Function = TypeVar("Function", bound=Callable[..., Any])
INT32 = np.dtype(np.int32)
as_int64 = cast(Callable[[Any], int], np.int64)  # for a variable that would otherwise mix signed and unsigned types

# What a routine may take besides `int`. It may also take them all as one named tuple.
Pointer: TypeAlias = Annotated[Any, "to numbers of its dtype"]
IndexPointer: TypeAlias = Annotated[Any, "to indices"]
FixedForm: TypeAlias = Annotated[int, "of the factorization, fixed when it compiles; a caller's value is unread"]


class Role(Enum):
    """How the compiler treats a function that compiled code calls."""

    INLINED, SUBROUTINE, OPTIONAL, INTRINSIC, EMITTED = range(5)


ROLES: dict[Callable[..., object], Role] = {}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, with numbers, contiguous arrays and tuples. It releases the GIL."""
    variants: list[Callable[..., object]] = []

    @wraps(function)
    def call(*arguments: object) -> object:
        for variant in variants:
            if (result := variant(*arguments)) is not NotImplemented:
                return result
        variants.append(variant := builtin_for(function, kind_of(arguments)))
        if (result := variant(*arguments)) is NotImplemented:
            raise OverflowError(f"an argument of {function.__name__} does not fit 64 bits")
        return result

    return cast(Function, call)


def inlined(function: Function) -> Function:
    """Compile a helper into its callers, with signed integers as 64 bits. Python may still call it, uncompiled."""
    ROLES[function] = Role.INLINED
    return function


def subroutine(function: Function) -> Function:
    """A large helper that one kernel calls from several places, and so holds only once."""
    ROLES[function] = Role.SUBROUTINE
    return function


def optional(function: Function) -> Function:
    """An inlined helper that compiles to False where its first argument is `()`, which spares that much compiling."""
    ROLES[function] = Role.OPTIONAL
    return function


def intrinsic(declaration: Callable[..., object]) -> Callable[..., Any]:
    """Declare an operation that only compiled code has. `compiler/intrinsics.py` writes its instructions."""

    @wraps(declaration)
    def refuse(*_: object) -> None:
        raise TypeError(f"only compiled code can call {declaration.__name__}")

    ROLES[refuse] = Role.INTRINSIC
    return refuse


def emitted(emit: Callable[..., None]) -> Callable[..., None]:
    """Let compiled code call `emit(simd, *arguments)` as `emit(arguments, form)`, with pointers and integers.

    It runs while its caller compiles, and writes vector instructions for the first pointer's dtype.
    """
    ROLES[emit] = Role.EMITTED
    return emit


def routine(function: Callable[..., None]) -> Callable[..., int]:
    """Turn a function into a lookup from dtype to the address of its machine code. Its annotations give its types.

    Kernels call it by address, as they call BLAS, so its large body compiles once and not again in each caller.
    """

    @cache
    def address(dtype: Dtype, index: Dtype = INT32, form: int = 0) -> int:
        known = {
            int: Kind(Category.INT),
            Pointer: Kind(Category.POINTER, dtype),
            IndexPointer: Kind(Category.POINTER, index),
            FixedForm: Kind(Category.CONSTANT, number=form),
        }
        return address_of(function, _annotated_kinds(function, known), Caller.COMPILED_CODE)

    return address


def _annotated_kinds(owner: Any, known: dict[Any, Kind]) -> Kind:
    """Those of a function's parameters, or of a named tuple's fields."""
    hints = [hint for name, hint in get_type_hints(owner, include_extras=True).items() if name != "return"]
    members = tuple(known.get(hint) or _annotated_kinds(hint, known) for hint in hints)
    return Kind(Category.TUPLE, members=members, named=owner if isinstance(owner, type) else None)
