"""The decorators that turn Python functions into machine code. None of it may raise, or make NumPy arrays."""

import inspect
from collections.abc import Callable, Sequence
from functools import cache, wraps
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature

from cholsolve.records import Dtype
from cholsolve.runtime.compiler import lowered
from cholsolve.runtime.entries import c_entry
from cholsolve.runtime.loader import address_of, builtin_for
from cholsolve.runtime.signatures import Kind, kind_of

Function = TypeVar("Function", bound=Callable[..., Any])
Definition: TypeAlias = tuple[Signature, Callable[..., object]]  # an intrinsic's types, and what emits its code
INT32 = np.dtype(np.int32)
as_int64 = cast(Callable[[Any], int], np.int64)  # for a variable that would otherwise mix signed and unsigned types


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


def subroutine(function: Function) -> Function:
    """A large helper that one kernel calls from several places, and so holds only once."""
    return inlined(function, is_forced=False)


def inlined(function: Function, is_forced: bool = True) -> Function:
    """Compile a helper into its callers. Signed integers reach it as 64 bits, so that one copy serves them all."""
    variant = cache(lambda arguments: lowered(function, arguments, is_forced))

    def definition(_: object, *given: types.Type) -> Definition:
        result = variant(tuple(map(_widened, given)))

        def generate(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
        ) -> ir.Value:
            context.add_linking_libs([result.library])
            return context.call_internal(builder, result.fndesc, signature.replace(args=result.fndesc.argtypes), args)

        return Signature(result.signature.return_type, result.signature.args, None), generate

    names = ("_typing", *function.__code__.co_varnames[: function.__code__.co_argcount])
    signature = inspect.Signature([inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names])
    definition.__dict__["__signature__"], definition.__name__ = signature, function.__name__
    helper: Any = intrinsic(definition)
    helper.__wrapped__ = function
    return cast(Function, helper)


def _widened(kind: types.Type) -> types.Type:
    kind = types.unliteral(kind)
    return types.int64 if isinstance(kind, types.Integer) and kind.signed else kind


def hybrid(function: Function) -> Function:
    """Let compiled code call a function that Python goes on calling uncompiled, with whole arrays."""
    function.__dict__["compiled"] = inlined(function)
    return function


def intrinsic(definition: Callable[..., Any], prefers_constants: bool = False) -> Callable[..., Any]:
    """numba's decorator of that name, typed for callers, who pass values where the definition sees types."""
    return cast(Callable[..., Any], numba.extending.intrinsic(prefer_literal=prefers_constants)(definition))


def routine(arguments: str) -> Callable[[Callable[..., None]], Callable[..., int]]:
    """Turn a function into a lookup from dtype to the address of its machine code.

    Kernels call it by address, as they call BLAS, so its large body compiles once and not again in each
    caller. `arguments` has a letter each: n for an integer, x for a pointer to the dtype, i for one to indices,
    and f for the form of the factorization, which is an integer that is fixed at compile time.
    """

    def decorate(function: Callable[..., None]) -> Callable[..., int]:
        @cache
        def address(dtype: Dtype, index: Dtype = INT32, form: int = 0) -> int:
            kinds = {"n": Kind("int"), "x": Kind("pointer", dtype), "i": Kind("pointer", index)}
            members = tuple(kinds.get(letter, Kind("constant", number=form)) for letter in arguments)
            return address_of(function, Kind("tuple", members=members), c_entry)

        return address

    return decorate
