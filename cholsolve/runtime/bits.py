"""Bit counting, which numba does not offer."""

from typing import Any

from numba import types

from cholsolve.runtime.jit import intrinsic


@intrinsic
def count_ones(_: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, signature, args: builder.ctpop(args[0])
