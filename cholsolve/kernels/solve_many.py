"""A panel's triangular solves with several right-hand sides.

They lie side by side, a row of them contiguous, so that a vector holds one unknown of many right-hand sides.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from cholsolve.kernels.columns import Columns
from cholsolve.kernels.solve_one import Sweep
from cholsolve.kernels.tile import Tile
from cholsolve.records import DEFINITE
from cholsolve.runtime.jit import emitted, routine
from cholsolve.runtime.pointers import tile_shape
from cholsolve.runtime.processor import vector_unit

if TYPE_CHECKING:
    from cholsolve.compiler.simd import Simd, Value


@emitted
def _forward_tile(simd: Simd, panel: Value, stride: Value, taper: Value, *rest: Value) -> None:
    width, rows, reciprocals, x, breadth, row, count = rest
    builder, strip = simd.builder, Columns(simd, simd.at(panel, row), stride, taper)
    own, is_own = simd.at(x, simd.index(rows, 0), breadth), builder.icmp_signed("<", row, width)

    def entry(column: Value, i: int) -> list[Value]:
        address = strip.at(column, i)
        if i == 0:
            simd.prefetch(simd.at(address, 3 * simd.lanes))
        return simd.number(address)

    for tile in Tile.of_any_shape(simd, breadth, count, vector_unit().solve_vectors):
        tile.subtract_product(builder.select(is_own, row, width), lambda k: simd.at(own, k, breadth), entry)
        places = [simd.at(x, simd.index(simd.at(rows, row), i), breadth) for i in range(tile.width)]
        tile.add(places)
        tile.store(places)
        with builder.if_then(is_own):
            for done in tile.substitute(
                range(tile.width), simd.at(reciprocals, row), lambda i, j: entry(builder.add(row, simd.integer(j)), i)
            ):
                tile.store_column(done, places[done])


@emitted
def _backward_tile(simd: Simd, panel: Value, stride: Value, taper: Value, *rest: Value) -> None:
    height, rows, reciprocals, x, breadth, lead, column, count = rest
    builder = simd.builder
    corner, rows = Columns(simd, panel, stride, taper).moved(column, column), simd.at(rows, column)

    def entry(row: Value | int, j: int) -> list[Value]:
        return simd.conjugate(simd.number(corner.at(j, row)))

    def unknowns(k: Value) -> Value:
        # One line per step, taking the columns in turn, covers them all.
        column_ahead = corner.at(builder.and_(k, simd.integer(simd.shape.columns - 1)), lead)
        simd.prefetch(simd.at(column_ahead, k))
        return simd.at(x, simd.index(rows, builder.add(k, count)), breadth)

    for tile in Tile.of_any_shape(simd, breadth, count, vector_unit().solve_vectors):
        tile.subtract_product(
            builder.sub(height, builder.add(column, count)),
            unknowns,
            lambda k, j: entry(builder.add(k, count), j),
        )
        places = [simd.at(x, simd.index(rows, j), breadth) for j in range(tile.width)]
        tile.add(places)
        for done in tile.substitute(range(tile.width)[::-1], simd.at(reciprocals, column), lambda i, j: entry(j, i)):
            tile.store_column(done, places[done])


@routine
def forward_many(sweep: Sweep) -> None:
    panel, stride, taper, width, height, rows, reciprocals, x, dense, breadth, lead = sweep
    row = 0
    while row < height:
        count = min(tile_shape(panel).columns, (width if row < width else height) - row)
        _forward_tile((panel, stride, taper, width, rows, reciprocals, x, breadth, row, count), DEFINITE)
        row += count


@routine
def backward_many(sweep: Sweep) -> None:
    panel, stride, taper, width, height, rows, reciprocals, x, dense, breadth, lead = sweep
    step = tile_shape(panel).columns
    for column in range((width - 1) // step * step, -1, -step):
        count = min(step, width - column)
        _backward_tile((panel, stride, taper, height, rows, reciprocals, x, breadth, lead, column, count), DEFINITE)
