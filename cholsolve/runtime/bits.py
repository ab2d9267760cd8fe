"""Bit counting, which numba does not offer."""

from numba import types

from cholsolve.runtime.jit import Definition, intrinsic


@intrinsic
def count_ones(_: object, word: types.Type) -> Definition:
    return types.int64(types.uint64), lambda context, builder, signature, args: builder.ctpop(args[0])
