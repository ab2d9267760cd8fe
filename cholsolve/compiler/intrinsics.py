"""The instructions behind each `@intrinsic` of `runtime`."""

import sys
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature

from cholsolve.compiler.entries import I32, I64, OBJECT, OUT_OF_MEMORY, array_at, call_c
from cholsolve.compiler.simd import Simd, Value, emit_prefetch, shape_for
from cholsolve.runtime.atomics import atomic_add, atomic_min, atomic_read, yield_core
from cholsolve.runtime.pointers import (
    at,
    call_fortran,
    call_routine,
    copy_numbers,
    count_ones,
    fill_zero,
    flush_subnormals,
    packs_operands,
    prefetch,
    scalar_like,
    tile_shape,
)
from cholsolve.runtime.processor import LINE_BYTES, TileShape, target, vector_unit
from cholsolve.runtime.scratch import filled, scratch, spare_room

INT, VOID = types.int64, types.void
FLUSH_TO_ZERO = 1 << 15  # in x86's MXCSR
MOST_MEGABYTES = I64(10**9)  # that a status can report


class Site(NamedTuple):
    """The place of one call in the code that is being written."""

    context: BaseContext
    builder: ir.IRBuilder
    arguments: tuple[types.Type, ...]
    result: types.Type

    def element(self, base: Value, index: Value) -> Value:
        """The address of `base[index]`, where `base` is the call's first argument: an array or a pointer."""
        if isinstance(kind := self.arguments[0], types.Array):
            base = self.context.make_array(kind)(self.context, self.builder, base).data
        return self.builder.gep(base, [index])

    def call(self, address: Value, arguments: list[Value]) -> None:
        signature = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        self.builder.call(self.builder.inttoptr(address, signature.as_pointer()), arguments)

    def members(self, values: Value) -> list[Value]:
        """Those of the call's last argument, which is a tuple. Integers get 64 bits."""
        pairs = zip(cgutils.unpack_tuple(self.builder, values), self.arguments[-1], strict=True)
        cast = partial(self.context.cast, self.builder)
        return [cast(value, kind, INT) if isinstance(kind, types.Integer) else value for value, kind in pairs]


class Implementation(NamedTuple):
    signature: Callable[..., Signature]  # from the types that a call gives, to its result's and those they are cast to
    write: Callable[..., Value | None]  # takes a Site, and the arguments' values


IMPLEMENTATIONS: dict[Callable[..., object], Implementation] = {}


def implements(declaration: Callable[..., object], signature: Callable[..., Signature]) -> Callable[[Any], Any]:
    return lambda write: IMPLEMENTATIONS.setdefault(declaration, Implementation(signature, write)).write


implements(at, lambda base, offset: types.CPointer(base.dtype)(base, INT))(Site.element)


@implements(scalar_like, lambda pointer, value: pointer.dtype(pointer, value))
def _scalar_like(site: Site, pointer: Value, value: Value) -> Value:
    return site.context.cast(site.builder, value, site.arguments[1], site.result)


@implements(fill_zero, lambda pointer, count: VOID(pointer, INT))
def _fill_zero(site: Site, pointer: Value, count: Value) -> None:
    cgutils.memset(site.builder, pointer, site.builder.mul(count, I64(site.arguments[0].dtype.bitwidth // 8)), 0)


@implements(copy_numbers, lambda target, source, count: VOID(target, source, INT))
def _copy_numbers(site: Site, target: Value, source: Value, count: Value) -> None:
    cgutils.raw_memcpy(site.builder, target, source, count, I64(site.arguments[0].dtype.bitwidth // 8))


@implements(prefetch, lambda array, index: VOID(array, INT))
def _prefetch(site: Site, array: Value, index: Value) -> None:
    emit_prefetch(site.builder, site.element(array, index))


@implements(call_routine, lambda address, arguments: VOID(INT, arguments))
def _call_routine(site: Site, address: Value, arguments: Value) -> None:
    site.call(address, site.members(arguments))


@implements(call_fortran, lambda address, arguments: INT(INT, arguments))
def _call_fortran(site: Site, address: Value, arguments: Value) -> Value:
    # 64 bits on a little-endian machine also read correctly as a 32-bit integer or as a character.
    values, referred = site.members(arguments), partial(cgutils.alloca_once_value, site.builder)
    site.call(address, references := [value if value.type.is_pointer else referred(value) for value in values])
    integers = [reference for reference, value in zip(references, values, strict=True) if value.type == I64]
    return site.builder.load(integers[-1])


@implements(atomic_add, lambda counters, index, value: INT(counters, INT, INT))
def _atomic_add(site: Site, counters: Value, index: Value, value: Value) -> Value:
    return site.builder.atomic_rmw("add", site.element(counters, index), value, "acq_rel")


@implements(atomic_min, lambda counters, index, value: INT(counters, INT, INT))
def _atomic_min(site: Site, counters: Value, index: Value, value: Value) -> Value:
    return site.builder.atomic_rmw("min", site.element(counters, index), value, "acq_rel")


@implements(atomic_read, lambda counters, index: INT(counters, INT))
def _atomic_read(site: Site, counters: Value, index: Value) -> Value:
    return site.builder.load_atomic(site.element(counters, index), "acquire", 8)


@implements(yield_core, lambda: VOID())
def _yield_core(site: Site) -> None:
    name = "SwitchToThread" if sys.platform == "win32" else "sched_yield"
    site.builder.call(cgutils.get_or_insert_function(site.builder.module, ir.FunctionType(I32, []), name), [])


@implements(flush_subnormals, lambda is_on: types.boolean(types.boolean))
def _flush_subnormals(site: Site, is_on: Value) -> Value:
    if target().architecture != "x86_64":  # only those have been seen to slow down
        return is_on
    builder, control = site.builder, cgutils.alloca_once(site.builder, I32)
    signature = ir.FunctionType(ir.VoidType(), [control.type])
    builder.call(cgutils.get_or_insert_function(builder.module, signature, "llvm.x86.sse.stmxcsr"), [control])
    old = builder.load(control)
    builder.store(
        builder.select(is_on, builder.or_(old, I32(FLUSH_TO_ZERO)), builder.and_(old, I32(~FLUSH_TO_ZERO))), control
    )
    builder.call(cgutils.get_or_insert_function(builder.module, signature, "llvm.x86.sse.ldmxcsr"), [control])
    return builder.icmp_unsigned("!=", builder.and_(old, I32(FLUSH_TO_ZERO)), I32(0))


@implements(count_ones, lambda word: INT(types.uint64))
def _count_ones(site: Site, word: Value) -> Value:
    return site.builder.ctpop(word)


@implements(scratch, lambda size, dtype: types.Array(dtype.dtype, 1, "C")(INT, dtype))
def _scratch(site: Site, size: Value, dtype: Value) -> Value:
    context, builder = site.context, site.builder
    size_in_bytes = builder.mul(size, I64(context.get_abi_sizeof(context.get_data_type(site.result.dtype))))
    memory = _allocate(builder, size_in_bytes, "PyMem_RawMalloc", "PyMem_RawFree")
    with builder.if_then(cgutils.is_null(builder, memory), likely=False):
        megabytes = builder.udiv(builder.add(size_in_bytes, I64(10**6 - 1)), I64(10**6))
        megabytes = builder.select(builder.icmp_unsigned("<", megabytes, MOST_MEGABYTES), megabytes, MOST_MEGABYTES)
        builder.ret(builder.sub(OUT_OF_MEMORY, builder.trunc(megabytes, I32)))
    return array_at(context, builder, site.result, memory, [size])


@implements(filled, lambda size, value, dtype: types.Array(dtype.dtype, 1, "C")(INT, dtype.dtype, dtype))
def _filled(site: Site, size: Value, value: Value, dtype: Value) -> Value:
    array = _scratch(site, size, dtype)
    start = site.context.make_array(site.result)(site.context, site.builder, array).data
    with cgutils.for_range(site.builder, size) as loop:
        site.context.pack_value(site.builder, site.result.dtype, value, site.builder.gep(start, [loop.index]))
    return array


@implements(spare_room, lambda like, count: types.Tuple([like, types.boolean])(like, INT))
def _spare_room(site: Site, like: Value, count: Value) -> Value:
    builder, itemsize = site.builder, I64(site.arguments[0].dtype.bitwidth // 8)
    # It is asked for in inner loops, where Python's allocator would take the GIL whenever memory is traced.
    memory = _allocate(builder, builder.add(builder.mul(count, itemsize), I64(LINE_BYTES)), "malloc", "free")
    start = builder.gep(memory, [builder.and_(builder.neg(builder.ptrtoint(memory, I64)), I64(LINE_BYTES - 1))])
    pair = builder.bitcast(start, like.type), cgutils.is_not_null(builder, memory)
    return site.context.make_tuple(builder, site.result, pair)


def _allocate(builder: ir.IRBuilder, size: Value, allocate: str, free: str) -> Value:
    with builder.goto_entry_block():
        builder.store(OBJECT(None), owner := builder.alloca(OBJECT))
    builder.function.__dict__.setdefault("owners_of_scratch", []).append((owner, free))
    call_c(builder, free, builder.load(owner))  # that of a loop's previous turn
    builder.store(memory := call_c(builder, allocate, size), owner)
    return memory


def free_scratch_on_return(function: ir.Function) -> None:
    for owner, free in getattr(function, "owners_of_scratch", ()):
        for block in function.blocks:
            if isinstance(block.terminator, ir.Ret):
                (builder := ir.IRBuilder(block)).position_before(block.terminator)
                call_c(builder, free, builder.load(owner))


@implements(tile_shape, lambda pointer: types.NamedUniTuple(INT, 3, TileShape)(pointer))
def _tile_shape(site: Site, pointer: Value) -> Value:
    return site.context.make_tuple(site.builder, site.result, map(I64, shape_for(site.arguments[0].dtype)))


@implements(packs_operands, lambda: types.boolean())
def _packs_operands(site: Site) -> Value:
    return ir.IntType(1)(vector_unit().packs)


def of_emitter(emit: Callable[..., None]) -> Implementation:
    def write(site: Site, arguments: Value, _: Value) -> None:
        kinds, form = site.arguments
        dtype = next(kind.dtype for kind in kinds if isinstance(kind, types.CPointer))
        simd = Simd(site.builder, dtype, form.literal_value)
        emit(simd, *map(simd.opaque, cgutils.unpack_tuple(site.builder, arguments)))

    return Implementation(lambda arguments, form: VOID(arguments, form), write)


def extremum(beats: Callable[..., object]) -> Any:
    """`min` or `max`, for which numba builds a library at each use. As in Python, a NaN neither beats nor is beaten."""

    def definition(typing: Any, *given: types.Type) -> tuple[Signature, Callable[..., Value]]:
        kind = types.unliteral(typing.unify_types(*given))

        def generate(context: Any, builder: ir.IRBuilder, _: Signature, arguments: list[Value]) -> Value:
            compare = context.get_function(beats, types.boolean(kind, kind))
            numbers = cgutils.unpack_tuple(builder, arguments[0])
            return reduce(lambda best, number: builder.select(compare(builder, (number, best)), number, best), numbers)

        return kind(types.StarArgTuple.from_types([kind] * len(given))), generate

    return extending.intrinsic(definition)
