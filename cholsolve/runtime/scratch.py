"""Work arrays for compiled code. Each lasts until the function that asked for it returns."""

from collections.abc import Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.np.arrayobj import populate_array

from cholsolve.runtime.entries import OBJECT, OUT_OF_MEMORY, call_python
from cholsolve.runtime.jit import Definition, intrinsic
from cholsolve.runtime.processor import LINE_BYTES


def _allocate(context: BaseContext, builder: ir.IRBuilder, kind: types.Array, size: ir.Value) -> ir.Value:
    with builder.goto_entry_block():
        builder.store(OBJECT(None), owner := builder.alloca(OBJECT))
    builder.function.__dict__.setdefault("owners_of_scratch", []).append(owner)
    call_python(builder, "PyMem_RawFree", builder.load(owner))  # that of a loop's previous turn
    item = context.get_data_type(kind.dtype)
    itemsize = size.type(context.get_abi_sizeof(item))
    builder.store(memory := call_python(builder, "PyMem_RawMalloc", builder.mul(size, itemsize)), owner)
    with builder.if_then(cgutils.is_null(builder, memory), likely=False):
        builder.ret(OUT_OF_MEMORY)
    array = context.make_array(kind)(context, builder)
    return populate_array(array, builder.bitcast(memory, item.as_pointer()), [size], [itemsize], itemsize, None)


@intrinsic
def scratch(_: object, size: types.Type, dtype: types.Type) -> Definition:
    """As `np.empty`."""
    kind = types.Array(dtype.dtype, 1, "C")
    return kind(types.int64, dtype), lambda context, builder, _, args: _allocate(
        context, builder, kind, args[0]
    )._getvalue()


@intrinsic
def try_allocate(_: object, like: types.Type, count: types.Type) -> Definition:
    """For a routine, which cannot raise: the address to `release`, or else 0, and a pointer to a cache line in it."""
    result = types.Tuple([types.int64, like])

    def generate(context: BaseContext, builder: ir.IRBuilder, _: Signature, args: Sequence[ir.Value]) -> ir.Value:
        integer = args[1].type
        size = builder.add(builder.mul(args[1], integer(like.dtype.bitwidth // 8)), integer(LINE_BYTES))
        address = builder.ptrtoint(call_python(builder, "PyMem_RawMalloc", size), integer)
        line = builder.and_(builder.add(address, integer(LINE_BYTES - 1)), integer(-LINE_BYTES))
        return context.make_tuple(builder, result, [address, builder.inttoptr(line, args[0].type)])

    return result(like, types.int64), generate


@intrinsic
def release(_: object, address: types.Type) -> Definition:
    def generate(context: BaseContext, builder: ir.IRBuilder, _: Signature, args: Sequence[ir.Value]) -> None:
        call_python(builder, "PyMem_RawFree", builder.inttoptr(args[0], OBJECT))

    return types.void(types.int64), generate


@intrinsic
def filled(_: object, size: types.Type, value: types.Type, dtype: types.Type) -> Definition:
    """As `np.full`."""
    kind = types.Array(dtype.dtype, 1, "C")

    def generate(context: BaseContext, builder: ir.IRBuilder, _: Signature, args: Sequence[ir.Value]) -> ir.Value:
        array = _allocate(context, builder, kind, args[0])
        with cgutils.for_range(builder, args[0]) as loop:
            context.pack_value(builder, kind.dtype, args[1], builder.gep(array.data, [loop.index]))
        return array._getvalue()

    return kind(types.int64, kind.dtype, dtype), generate
