"""Small dense products on register tiles, for the two parts of a compressed block.

Both prefetch what lies `lead` numbers beyond the matrix that they stream.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from cholsolve.kernels.tile import Tile
from cholsolve.records import DEFINITE
from cholsolve.runtime.jit import emitted, routine
from cholsolve.runtime.pointers import Pointer, at, tile_shape
from cholsolve.runtime.processor import LINE_BYTES, vector_unit

if TYPE_CHECKING:
    from cholsolve.compiler.simd import Simd, Value


@emitted
def _product_tile(simd: Simd, out: Value, out_stride: Value, rows: Value, columns: Value, *operands: Value) -> None:
    depth, left, left_stride, right, depth_step, column_step, conjugates, lead = operands
    builder = simd.builder
    sign = builder.select(builder.icmp_signed("!=", conjugates, simd.integer(0)), simd.real(-1), simd.real(1))

    def right_entry(k: Value, j: int) -> list[Value]:
        real, *imaginary = simd.number(simd.at(simd.at(right, k, depth_step), j, column_step))
        return [real, *(builder.fmul(part, sign) for part in imaginary)]

    for tile in Tile.of_any_shape(simd, rows, columns, simd.shape.vectors):

        def left_column(k: Value, vectors: int = tile.vectors) -> Value:
            column = simd.at(left, k, left_stride)
            for vector in range(0, vectors, LINE_BYTES // vector_unit().bytes):
                simd.prefetch(simd.at(simd.at(column, lead), vector * simd.lanes))
            return column

        tile.subtract_product(depth, left_column, right_entry)
        tile.columns = [list(map(builder.fneg, column)) for column in tile.columns]
        tile.store([simd.at(out, j, out_stride) for j in range(tile.width)])


@routine
def multiply_by_tiles(
    out: Pointer,
    out_stride: int,
    rows: int,
    columns: int,
    depth: int,
    left: Pointer,
    left_stride: int,
    right: Pointer,
    depth_step: int,
    column_step: int,
    conjugates: int,
    lead: int,
) -> None:
    """out = left right, with right[k, j] at k * depth_step + j * column_step. It writes whole vectors of rows."""
    lanes, vectors, tile_columns = tile_shape(out)
    top = 0
    while top < rows:
        is_last_pair = vectors * lanes < rows - top <= (vectors + 1) * lanes
        count = min((vectors - is_last_pair) * lanes, rows - top)
        for column in range(0, columns, tile_columns):
            tile = (at(out, top + column * out_stride), out_stride, count, min(tile_columns, columns - column), depth)
            others = (at(right, column * column_step), depth_step, column_step, conjugates, lead)
            _product_tile(tile + (at(left, top), left_stride) + others, DEFINITE)
        top += count


@emitted
def _dot_strip(simd: Simd, out: Value, columns: Value, matrix: Value, stride: Value, *rest: Value) -> None:
    length, vector, lead = rest
    builder = simd.builder
    whole = builder.sub(simd.vectors_for(length), simd.integer(1))
    mask = simd.first_lanes(builder.sub(length, builder.mul(whole, simd.integer(simd.lanes))))
    for width in simd.cases(columns, range(1, simd.shape.columns + 1)):

        def step(k: Value, totals: list[Value], mask: Value | None = None, width: int = width) -> list[Value]:
            row = builder.mul(k, simd.integer(simd.lanes))
            places = [simd.at(simd.at(matrix, j, stride), row) for j in range(width)]
            for place in places:
                simd.prefetch(simd.at(place, lead))
            entries = [simd.load(place, mask) for place in places]
            return simd.add_conjugate_products(totals, entries, simd.load(simd.at(vector, row), mask))

        sums = simd.add_lanes(simd.fold(whole, step(whole, [simd.zero] * (width * simd.parts), mask), step))
        for j in range(width):
            simd.store_number(simd.at(out, j), sums[j * simd.parts : (j + 1) * simd.parts])


@routine
def dots_by_tiles(
    out: Pointer, columns: int, matrix: Pointer, stride: int, length: int, vector: Pointer, lead: int
) -> None:
    """out = matrix^H vector, for a length of 1 or more."""
    step = tile_shape(out).columns
    for j in range(0, columns, step):
        _dot_strip((at(out, j), min(step, columns - j), at(matrix, j * stride), stride, length, vector, lead), DEFINITE)
