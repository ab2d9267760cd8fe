"""Raw pointers, and calls to machine code by address."""

from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils

from cholsolve.runtime.jit import intrinsic

Pointer: TypeAlias = Any


@intrinsic
def at(_: Any, base: Any, offset: Any) -> Any:
    """A pointer to `base[offset]`, for a contiguous array or another pointer."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = context.make_array(base)(context, builder, args[0]).data if isinstance(base, types.Array) else args[0]
        return builder.gep(start, [args[1]])

    return types.CPointer(base.dtype)(base, types.int64), generate


@intrinsic
def scalar_like(_: Any, pointer: Any, value: Any) -> Any:
    """`value`, converted to the type that `pointer` points to."""
    return pointer.dtype(pointer, value), lambda context, builder, _, args: context.cast(
        builder, args[1], value, pointer.dtype
    )


@intrinsic
def fill_zero(_: Any, pointer: Any, count: Any) -> Any:
    """Zero `count` numbers, starting at `pointer`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        itemsize = context.get_constant(types.int64, pointer.dtype.bitwidth // 8)
        cgutils.memset(builder, args[0], builder.mul(args[1], itemsize), 0)

    return types.void(pointer, types.int64), generate


def emit_prefetch(builder: Any, pointer: Any, is_urgent: bool = False) -> None:
    """Start fetching a line into the second-level cache, or if urgent the first. Any address is safe."""
    address, integer = builder.bitcast(pointer, cgutils.voidptr_t), ir.IntType(32)
    signature = ir.FunctionType(ir.VoidType(), [address.type, integer, integer, integer])
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    builder.call(function, [address, integer(0), integer(3 if is_urgent else 2), integer(1)])


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        emit_prefetch(builder, builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]]))

    return types.void(array, types.int64), generate


@intrinsic
def call_routine(_: Any, address: Any, arguments: Any) -> Any:
    """Call one of our own routines with a tuple of pointers and integers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kinds = [types.int64 if isinstance(kind, types.Integer) else kind for kind in arguments]
        given = zip(cgutils.unpack_tuple(builder, args[1]), arguments, kinds, strict=True)
        values = [context.cast(builder, *each) for each in given]
        function = builder.inttoptr(args[0], context.call_conv.get_function_type(types.void, kinds).as_pointer())
        context.call_conv.call_function(builder, function, types.void, kinds, values)

    return types.void(types.int64, arguments), generate


@intrinsic
def call_fortran(_: Any, address: Any, arguments: Any) -> Any:
    """Call BLAS or LAPACK, passing scalars by reference. Returns the last integer argument, as the call left it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        references, last_integer = [], None
        for value, kind in zip(cgutils.unpack_tuple(builder, args[1]), arguments, strict=True):
            if isinstance(kind, types.Integer):
                # 64 bits on a little-endian machine also read correctly as a 32-bit integer or as a character.
                value = last_integer = cgutils.alloca_once_value(
                    builder, context.cast(builder, value, kind, types.int64)
                )
            elif not isinstance(kind, types.CPointer):
                value = cgutils.alloca_once_value(builder, value)
            references.append(value)
        function_type = ir.FunctionType(ir.VoidType(), [reference.type for reference in references])
        builder.call(builder.inttoptr(args[0], function_type.as_pointer()), references)
        return builder.load(last_integer)

    return types.int64(types.int64, arguments), generate
