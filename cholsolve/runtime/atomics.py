"""Counters that threads share, each an element of an int64 array."""

import sys
from collections.abc import Callable, Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature

from cholsolve.records import Ints
from cholsolve.runtime.jit import Definition, inlined, intrinsic

SPINS_BEFORE_YIELDING = 2000


def _element(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
    return builder.gep(context.make_array(signature.args[0])(context, builder, args[0]).data, [args[1]])


def _read_modify_write(operation: str) -> Callable[..., int]:
    def definition(_: object, counters: types.Type, index: types.Type, value: types.Type) -> Definition:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
        ) -> ir.Value:
            return builder.atomic_rmw(operation, _element(context, builder, signature, args), args[2], "acq_rel")

        return types.int64(counters, types.int64, types.int64), generate

    return intrinsic(definition)


# Both return the value from before.
atomic_add = _read_modify_write("add")
atomic_min = _read_modify_write("min")


@intrinsic
def atomic_read(_: object, counters: types.Type, index: types.Type) -> Definition:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.load_atomic(_element(context, builder, signature, args), "acquire", 8)

    return types.int64(counters, types.int64), generate


@intrinsic
def _yield_core(_: object) -> Definition:
    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> None:
        name = "SwitchToThread" if sys.platform == "win32" else "sched_yield"
        builder.call(cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.IntType(32), []), name), [])

    return types.void(), generate


@inlined
def wait_until(counters: Ints, index: int, value: int) -> None:
    """Spin until a counter reaches `value`, giving way if the thread that we wait for may need this core."""
    spins = 0
    while atomic_read(counters, index) < value:
        spins += 1
        if spins > SPINS_BEFORE_YIELDING:
            _yield_core()
