"""A small vocabulary for writing SIMD code as LLVM IR, for any dtype and vector width.

A complex vector interleaves real and imaginary parts; a lane is one whole number.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import zip_longest

from llvmlite import ir
from llvmlite.ir import Value as Value
from numba import types
from numba.core import cgutils

from cholsolve.compiler.entries import I32, I64
from cholsolve.records import COMPLEX_SYMMETRIC, NULL_PIVOT
from cholsolve.runtime.processor import TileShape, vector_unit


def shape_for(dtype: types.Number) -> TileShape:
    unit, parts = vector_unit(), 2 if isinstance(dtype, types.Complex) else 1
    return TileShape(8 * unit.bytes // dtype.bitwidth, unit.tile_vectors, unit.tile_columns // parts)


def emit_prefetch(builder: ir.IRBuilder, pointer: Value, is_urgent: bool = False) -> None:
    """Start fetching a line into the second-level cache, or if urgent the first. Any address is safe."""
    address = builder.bitcast(pointer, cgutils.voidptr_t)
    signature = ir.FunctionType(ir.VoidType(), [address.type, I32, I32, I32])
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    builder.call(function, [address, I32(0), I32(3 if is_urgent else 2), I32(1)])


class Simd:
    """Emits vector instructions for one dtype."""

    def __init__(self, builder: ir.IRBuilder, dtype: types.Number, form: int) -> None:
        self.builder, self.form = builder, form
        self.parts = 2 if isinstance(dtype, types.Complex) else 1
        self.shape = shape_for(dtype)
        self.lanes = self.shape.lanes
        self._bits = dtype.bitwidth // self.parts
        self._length, self.number_bytes = self.lanes * self.parts, dtype.bitwidth // 8
        self.real = ir.DoubleType() if self._bits == 64 else ir.FloatType()
        self.vector = ir.VectorType(self.real, self._length)
        self.zero = ir.Constant(self.vector, None)

    # Integers and control flow

    integer = I64  # `integer(4)` is a constant

    def opaque(self, value: Value) -> Value:
        """The same integer or pointer, but hidden from LLVM's optimizer.

        LLVM would otherwise compute the addresses for every case of a switch before it, and update all of them in the
        surrounding loop, although only one case runs.
        """
        return self.builder.asm(ir.FunctionType(value.type, [value.type]), "", "=r,0", [value], side_effect=True)

    def at(self, pointer: Value, index: Value | int, stride: Value | None = None) -> Value:
        """`pointer + index * stride`."""
        offset = I64(index) if isinstance(index, int) else index
        return self.builder.gep(pointer, [offset if stride is None else self.builder.mul(offset, stride)])

    def shifted(self, pointer: Value, offset: Value) -> Value:
        """`offset` bytes further on."""
        start = self.builder.bitcast(pointer, cgutils.voidptr_t)
        return self.builder.bitcast(self.builder.gep(start, [offset]), pointer.type)

    def index(self, indices: Value, position: Value | int) -> Value:
        return self.builder.sext(self.builder.load(self.at(indices, position)), I64)

    def vectors_for(self, rows: Value) -> Value:
        return self.builder.udiv(self.builder.add(rows, I64(self.lanes - 1)), I64(self.lanes))

    def cases(self, selector: Value, choices: Sequence[int]) -> Iterator[int]:
        """Emit the body of the caller's loop once per choice, and jump to the one that `selector` names."""
        builder = self.builder
        end = builder.append_basic_block()
        switch = builder.switch(selector, end)
        for choice in choices:
            block = builder.append_basic_block()
            switch.add_case(I64(choice), block)
            builder.position_at_end(block)
            yield choice
            builder.branch(end)
        builder.position_at_end(end)

    def fold(self, count: Value, start: list[Value], step: Callable[[Value, list[Value]], list[Value]]) -> list[Value]:
        """Emit `for k in range(count): values = step(k, values)`, with the values in registers."""
        builder = self.builder
        before, body, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
        builder.cbranch(builder.icmp_signed(">", count, I64(0)), body, after)
        builder.position_at_end(body)
        k, *values = (builder.phi(value.type) for value in (I64(0), *start))
        stepped, following = step(k, values), builder.add(k, I64(1))
        for phi, first, later in zip((k, *values), (I64(0), *start), (following, *stepped), strict=True):
            phi.add_incoming(first, before)
            phi.add_incoming(later, builder.block)
        last = builder.block
        self._keep_rolled(builder.cbranch(builder.icmp_signed("<", following, count), body, after))
        builder.position_at_end(after)
        results = [builder.phi(value.type) for value in start]
        for phi, first, later in zip(results, start, stepped, strict=True):
            phi.add_incoming(first, before)
            phi.add_incoming(later, last)
        return results

    def repeat(self, count: Value, body: Callable[[Value], None]) -> None:
        """Emit `for k in range(count): body(k)`."""

        def step(k: Value, nothing: list[Value]) -> list[Value]:
            body(k)
            return nothing

        self.fold(count, [], step)

    def _keep_rolled(self, branch: Value) -> None:
        """Tiles are unrolled already; more of it only costs compile time and instruction cache."""
        module = self.builder.module
        loop = ir.values.MDValue(module, [], name=str(len(module.metadata)))
        loop.operands = (loop, module.add_metadata(["llvm.loop.unroll.disable"]))
        branch.set_metadata("llvm.loop", loop)

    # Masks, with one flag per lane

    def integers(self, value: Value) -> Value:
        return self._splat(self.builder.trunc(value, I32) if value.type != I32 else value, self.lanes)

    def lane_numbers(self) -> Value:
        return ir.Constant(ir.VectorType(I32, self.lanes), list(range(self.lanes)))

    def first_lanes(self, count: Value) -> Value:
        return self.builder.icmp_signed("<", self.lane_numbers(), self.integers(count))

    def later_lanes(self, first: Value, mask: Value | None = None) -> Value:
        """Those from `first` on, among the lanes of any `mask`."""
        lanes = self.builder.icmp_signed(">=", self.lane_numbers(), self.integers(first))
        return lanes if mask is None else self.builder.and_(lanes, mask)

    def staircase(self, first: Value, steps: int, mask: Value) -> Iterator[Value]:
        """`later_lanes`, from each of some consecutive lanes on. Integers hold them, which spares vector registers."""
        builder, bitmask = self.builder, ir.IntType(self.lanes)
        shift = builder.add(
            builder.select(builder.icmp_signed("<", first, I64(-steps)), I64(-steps), first), I64(steps)
        )
        later, own = self.opaque(builder.shl(I64(-1), shift)), builder.bitcast(mask, bitmask)
        for step in range(steps):
            lanes = builder.trunc(builder.ashr(later, I64(steps - step)), bitmask)
            yield builder.bitcast(builder.and_(lanes, own), mask.type)

    @contextmanager
    def each_run(self, relind: Value, mask: Value) -> Iterator[tuple[Value, Value]]:
        """Loop over the runs of masked lanes whose relative indices are consecutive.

        Yields a run's mask, and the relative index that lane 0 would have if the run began there.
        """
        builder, bitmask = self.builder, ir.IntType(self.lanes)
        stored = ir.VectorType(builder.load(relind).type, self.lanes)
        indices = builder.sext(
            builder.load(builder.bitcast(relind, stored.as_pointer()), align=1), self.lane_numbers().type
        )
        origins, todo = builder.add(indices, self.lane_numbers()), builder.bitcast(mask, bitmask)
        before, body, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
        builder.branch(body)
        builder.position_at_end(body)
        left = builder.phi(bitmask)
        lane = builder.cttz(builder.zext(left, I64), ir.IntType(1)(1))
        origin = builder.add(self.index(relind, lane), lane)
        run = builder.and_(builder.icmp_signed("==", origins, self.integers(origin)), mask)
        yield run, origin
        rest = builder.xor(left, builder.bitcast(run, bitmask))
        left.add_incoming(todo, before)
        left.add_incoming(rest, builder.block)
        self._keep_rolled(builder.cbranch(builder.icmp_unsigned("!=", rest, bitmask(0)), body, after))
        builder.position_at_end(after)

    def full_or_masked(self, mask: Value) -> Iterator[Value | None]:
        """Where masked stores are slow, emit the caller's body a second time for when all lanes are on."""
        if vector_unit().cheap_masks:
            yield mask
            return
        bitmask = ir.IntType(self.lanes)
        is_full = self.builder.icmp_signed("==", self.builder.bitcast(mask, bitmask), bitmask(-1))
        with self.builder.if_else(is_full) as (full, partial):
            with full:
                yield None
            with partial:
                yield mask

    # Memory

    def load(self, pointer: Value, mask: Value | None = None) -> Value:
        address = self.builder.bitcast(pointer, self.vector.as_pointer())
        if mask is None:
            return self.builder.load(address, align=1)
        return self._call("masked.load", ".p0", self.vector, address, I32(1), self._per_part(mask), self.zero)

    def store(self, pointer: Value, value: Value, mask: Value | None = None) -> None:
        address = self.builder.bitcast(pointer, self.vector.as_pointer())
        if mask is None:
            self.builder.store(value, address, align=1)
        else:
            self._call("masked.store", ".p0", ir.VoidType(), value, address, I32(1), self._per_part(mask))

    def variable(self, value: Value) -> Value:
        """The address of a local variable that holds this value from here on."""
        return cgutils.alloca_once_value(self.builder, value)

    def prefetch(self, pointer: Value, is_urgent: bool = False) -> None:
        emit_prefetch(self.builder, pointer, is_urgent)

    # Numbers: a list of the real part and, if complex, the imaginary part

    def number(self, pointer: Value) -> list[Value]:
        reals = self.builder.bitcast(pointer, self.real.as_pointer())
        return [self.builder.load(self.at(reals, part)) for part in range(self.parts)]

    def store_number(self, pointer: Value, number: list[Value]) -> None:
        reals = self.builder.bitcast(pointer, self.real.as_pointer())
        for part in range(self.parts):
            self.builder.store(number[part] if part < len(number) else self.real(0), self.at(reals, part))

    def store_together(self, pointer: Value, numbers: list[list[Value]]) -> None:
        """Store some numbers as one vector."""
        reals = [part for number in numbers for part in number]
        vector = ir.Constant(ir.VectorType(self.real, len(reals)), ir.Undefined)
        for position, real in enumerate(reals):
            vector = self.builder.insert_element(vector, real, I32(position))
        self.builder.store(vector, self.builder.bitcast(pointer, vector.type.as_pointer()), align=1)

    def lane(self, vector: Value, lane: int) -> list[Value]:
        return [self.builder.extract_element(vector, I32(lane * self.parts + part)) for part in range(self.parts)]

    def conjugate(self, number: list[Value]) -> list[Value]:
        return [number[0], *map(self.builder.fneg, number[1:])]

    def mirrored(self, number: list[Value]) -> list[Value]:
        """What the other triangle holds in this entry's place."""
        return number if self.form == COMPLEX_SYMMETRIC else self.conjugate(number)

    def sign(self, pointer: Value) -> list[Value]:
        """An entry of S, which is real unless the matrix is complex symmetric."""
        return self.number(pointer)[: 2 if self.form == COMPLEX_SYMMETRIC else 1]

    # Arithmetic

    def times(self, vector: Value, number: list[Value]) -> Value:
        product = self.scale(vector, number[0])
        if len(number) == 1:
            return product
        return self.builder.fsub(product, self.scale(self.times_minus_i(vector), number[1]))

    def product(self, a: list[Value], b: list[Value]) -> list[Value]:
        """Of two numbers. The second may be real where the first is not."""
        multiply = self.builder.fmul
        if len(b) == 1:
            return [multiply(part, b[0]) for part in a]
        real = self.builder.fsub(multiply(a[0], b[0]), multiply(a[1], b[1]))
        return [real, self.builder.fadd(multiply(a[0], b[1]), multiply(a[1], b[0]))]

    def size_and_sign(self, number: list[Value]) -> tuple[Value, list[Value]]:
        """A pivot's absolute value, or 1 if it is to be pinned, and its sign or phase."""
        builder, one = self.builder, self.real(1)
        if len(number) == 1:
            sign = [builder.select(builder.fcmp_ordered("<", number[0], self.real(0)), self.real(-1), one)]
            size = builder.fmul(number[0], sign[0])
        else:
            size = self.square_root(self.product(number, self.conjugate(number))[0])
            has_phase = builder.fcmp_ordered(">", size, self.real(2.0**-60))
            sign = [builder.select(has_phase, builder.fdiv(number[k], size), self.real(1 - k)) for k in range(2)]
        is_null = builder.fcmp_ordered("<", size, self.real(NULL_PIVOT["d" if self._bits == 64 else "f"]))
        return builder.select(is_null, one, size), sign

    def signed(self, vector: Value, sign: list[Value]) -> Value:
        """`times`, for an entry of S. Flipping a bit leaves the multipliers free."""
        if len(sign) > 1:
            return self.times(vector, sign)
        builder, words = self.builder, ir.VectorType(ir.IntType(self._bits), self._length)
        flips = builder.bitcast(self._splat(sign[0], self._length), words)
        flips = builder.and_(flips, ir.Constant(words, [1 << self._bits - 1] * self._length))
        return builder.bitcast(builder.xor(builder.bitcast(vector, words), flips), self.vector)

    def scale(self, vector: Value, real: Value) -> Value:
        return self.builder.fmul(vector, self._splat(real, self._length))

    def subtract_multiple(self, total: Value, vector: Value, number: list[Value]) -> Value:
        """`total - vector * number`."""
        total = self.multiply_add(self.builder.fneg(vector), self._splat(number[0], self._length), total)
        if self.parts == 2:
            total = self.multiply_add(self.times_minus_i(vector), self._splat(number[1], self._length), total)
        return total

    def add_conjugate_products(self, totals: list[Value], vectors: list[Value], x: Value) -> list[Value]:
        """Summed over all reals, l * x is the real part of conj(l) x, and l * (-i x) the imaginary part."""
        factors, remaining = [x] if self.parts == 1 else [x, self.times_minus_i(x)], iter(totals)
        return [self.multiply_add(vector, factor, next(remaining)) for vector in vectors for factor in factors]

    def multiply_add(self, a: Value, b: Value, c: Value) -> Value:
        return self._call("fmuladd", "", self.vector, a, b, c)

    def times_minus_i(self, vector: Value) -> Value:
        pairs = range(0, self._length, 2)
        order = [index for real in pairs for index in (real + 1, self._length + real)]
        return self._shuffle(vector, self.builder.fneg(vector), order)

    def add_lanes(self, vectors: list[Value]) -> list[Value]:
        """The sum of all the reals in each vector. Pairs of them are folded into one, so that few shuffles do."""
        count, span, length = len(vectors), self._length, self._length
        while span > 1:
            span //= 2
            lower = [real for real in range(2 * length) if not real & span]
            upper = [real + span for real in lower]
            pairs = zip_longest(vectors[::2], vectors[1::2], fillvalue=self.zero)
            vectors = [self.builder.fadd(self._shuffle(*pair, lower), self._shuffle(*pair, upper)) for pair in pairs]
        return [self.builder.extract_element(vectors[k // length], I32(k % length)) for k in range(count)]

    def square_root(self, real: Value) -> Value:
        return self.builder.call(self.builder.module.declare_intrinsic("llvm.sqrt", [self.real]), [real])

    def _shuffle(self, first: Value, second: Value, order: Sequence[int]) -> Value:
        return self.builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(I32, len(order)), list(order)))

    def _splat(self, value: Value, length: int) -> Value:
        empty = ir.Constant(ir.VectorType(value.type, length), ir.Undefined)
        everywhere = ir.Constant(ir.VectorType(I32, length), None)
        return self.builder.shuffle_vector(self.builder.insert_element(empty, value, I32(0)), empty, everywhere)

    def _per_part(self, mask: Value) -> Value:
        return mask if self.parts == 1 else self._shuffle(mask, mask, [real // 2 for real in range(self._length)])

    def _call(self, name: str, suffix: str, result: ir.Type, *arguments: Value) -> Value:
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        full_name = f"llvm.{name}.v{self._length}f{self._bits}{suffix}"
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, signature, full_name), arguments)
