"""Raw pointers, and calls to machine code by address."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature

from cholsolve.runtime.jit import Definition, intrinsic

Pointer: TypeAlias = Any


@intrinsic
def at(_: object, base: types.Type, offset: types.Type) -> Definition:
    """A pointer to `base[offset]`, for a contiguous array or another pointer."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        start = context.make_array(base)(context, builder, args[0]).data if isinstance(base, types.Array) else args[0]
        return builder.gep(start, [args[1]])

    return types.CPointer(base.dtype)(base, types.int64), generate


@intrinsic
def scalar_like(_: object, pointer: types.Type, value: types.Type) -> Definition:
    """`value`, converted to the type that `pointer` points to."""
    return pointer.dtype(pointer, value), lambda context, builder, _, args: context.cast(
        builder, args[1], value, pointer.dtype
    )


@intrinsic
def fill_zero(_: object, pointer: types.Type, count: types.Type) -> Definition:
    """Zero `count` numbers, starting at `pointer`."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> None:
        itemsize = context.get_constant(types.int64, pointer.dtype.bitwidth // 8)
        cgutils.memset(builder, args[0], builder.mul(args[1], itemsize), 0)

    return types.void(pointer, types.int64), generate


@intrinsic
def copy_numbers(_: object, target: types.Type, source: types.Type, count: types.Type) -> Definition:
    """Copy `count` numbers between places that do not overlap."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> None:
        cgutils.raw_memcpy(builder, *args, context.get_constant(types.int64, target.dtype.bitwidth // 8))

    return types.void(target, source, types.int64), generate


def emit_prefetch(builder: ir.IRBuilder, pointer: ir.Value, is_urgent: bool = False) -> None:
    """Start fetching a line into the second-level cache, or if urgent the first. Any address is safe."""
    address, integer = builder.bitcast(pointer, cgutils.voidptr_t), ir.IntType(32)
    signature = ir.FunctionType(ir.VoidType(), [address.type, integer, integer, integer])
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    builder.call(function, [address, integer(0), integer(3 if is_urgent else 2), integer(1)])


@intrinsic
def prefetch(_: object, array: types.Type, index: types.Type) -> Definition:
    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> None:
        emit_prefetch(builder, builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]]))

    return types.void(array, types.int64), generate


@intrinsic
def call_routine(_: object, address: types.Type, arguments: types.Type) -> Definition:
    """Call one of our own routines with a tuple of pointers and integers."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> None:
        kinds = [types.int64 if isinstance(kind, types.Integer) else kind for kind in arguments]
        given = zip(cgutils.unpack_tuple(builder, args[1]), arguments, kinds, strict=True)
        values = [context.cast(builder, *each) for each in given]
        function_type = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(args[0], function_type.as_pointer()), values)

    return types.void(types.int64, arguments), generate


@intrinsic
def call_fortran(_: object, address: types.Type, arguments: types.Type) -> Definition:
    """Call BLAS or LAPACK, passing scalars by reference. Returns the last integer argument, as the call left it."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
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
