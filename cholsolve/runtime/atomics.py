"""Counters that threads share, each an element of an int64 array."""

import sys
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from cholsolve.records import Ints
from cholsolve.runtime.jit import inlined, intrinsic

SPINS_BEFORE_YIELDING = 2000


def _element(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, args[0]).data, [args[1]])


def _read_modify_write(operation: str) -> Callable[..., int]:
    def definition(_: Any, counters: Any, index: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.atomic_rmw(operation, _element(context, builder, signature, args), args[2], "acq_rel")

        return types.int64(counters, types.int64, types.int64), generate

    return intrinsic(definition)


# Both return the value from before.
atomic_add = _read_modify_write("add")
atomic_min = _read_modify_write("min")


@intrinsic
def atomic_read(_: Any, counters: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_element(context, builder, signature, args), "acquire", 8)

    return types.int64(counters, types.int64), generate


@intrinsic
def _yield_core(_: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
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
