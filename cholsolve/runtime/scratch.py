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
def on_stack(_: object, like: types.Type, count: types.Type) -> Definition:
    """Room for a bounded number of numbers, which cannot fail to be had. It starts on a cache line."""

    def generate(context: BaseContext, builder: ir.IRBuilder, _: Signature, args: Sequence[ir.Value]) -> ir.Value:
        room = builder.alloca(context.get_data_type(like.dtype), args[1])
        room.align = LINE_BYTES
        return room

    return like(like, types.int64), generate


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
