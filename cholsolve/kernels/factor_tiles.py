"""The two steps of a factorization, the update and cdiv, on register tiles.

A tile is a few vectors of consecutive rows by a few columns: 24 by 8 doubles with AVX-512. As in a BLAS kernel (Goto
and van de Geijn, 2008), it sums its products in registers over all the source's columns, and is written out once.
It reads the panels where they lie. Only with AVX2, whose tiles are too small to hide the misses of a strided read, does
a large update first pack the rows in use.

The rows of one vector are consecutive in the source, but they may belong to several blocks of the target. Each block is
then written by itself. So small blocks cost extra stores, but no extra arithmetic.

The functions marked `emitted` do not compute when they run. They write the LLVM code of one tile, for every shape that
it can have. A tile on the diagonal also writes above it, where nothing is ever read.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING

from cholsolve.kernels.tile import Tile
from cholsolve.records import COMPLEX_SYMMETRIC, DEFINITE
from cholsolve.runtime.jit import FixedForm, IndexPointer, emitted, routine
from cholsolve.runtime.pointers import Pointer, at, packs_operands, tile_shape
from cholsolve.runtime.processor import LINE_BYTES, vector_unit
from cholsolve.runtime.scratch import spare_room

if TYPE_CHECKING:
    from cholsolve.compiler.simd import Simd, Value

TILES_PER_SWEEP = 4  # cdiv finishes this many tiles of rows, which stay in cache, before it starts on more
PACKED_DEPTH, PACKED_COLUMNS, PACKED_ROWS = 48, 48, 96  # a smaller update does not repay packing
WIDEST_PACKED = 144  # a panel and a few delayed columns, which takes at most 360 kB
COLUMNS_AHEAD = 4


def _subtract_outer(
    tile: Tile, left: Value, right: Value, stride: Value, depth: Value, signs: Value, *ahead: Value
) -> None:
    """tile -= left S right^H, for two sets of rows of one panel. A definite factor has no S.

    `ahead` may give a row that later tiles need, and its stride, to prefetch along with the rows that follow `right`.
    """
    simd = tile.simd

    def left_column(k: Value) -> Value:
        column = simd.at(left, k, stride)
        if ahead:
            later_row, later_stride = ahead
            simd.prefetch(simd.at(later_row, k, later_stride))
            simd.prefetch(simd.at(simd.at(right, k, stride), 2 * simd.shape.columns - 1))
        if ahead and vector_unit().bytes == LINE_BYTES:  # `left` outgrows the first-level cache
            for row in (*range(0, tile.vectors * simd.lanes, simd.lanes), tile.vectors * simd.lanes - 1):
                simd.prefetch(simd.at(simd.at(column, COLUMNS_AHEAD, stride), row), is_urgent=True)
        return column

    def right_entry(k: Value, j: int) -> list[Value]:
        return simd.mirrored(simd.number(simd.at(simd.at(right, k, stride), j)))

    tile.subtract_product(depth, left_column, right_entry, None if simd.form == DEFINITE else signs)


@emitted
def pack_rows(simd: Simd, source: Value, stride: Value, depth: Value, rows: Value, packed: Value) -> None:
    """Copy up to one tile's rows of all the source's columns, so that they lie end to end."""
    for vectors in simd.cases(simd.vectors_for(rows), range(1, simd.shape.vectors + 1)):

        def copy_column(k: Value, vectors: int = vectors) -> None:
            start = simd.at(packed, k, simd.integer(simd.shape.vectors * simd.lanes))
            for row in range(0, vectors * simd.lanes, simd.lanes):
                simd.store(simd.at(start, row), simd.load(simd.at(simd.at(source, k, stride), row)))

        simd.repeat(depth, copy_column)


@emitted
def _update_tile(simd: Simd, left: Value, right: Value, stride: Value, depth: Value, *where: Value) -> None:
    """Compute one tile of an update, and add it to the target. `corner` is where relind counts from."""
    signs, row, rows, column, columns, corner, target_stride, relind, *ahead = where
    builder = simd.builder
    for tile in Tile.of_any_shape(simd, rows, columns, simd.shape.vectors):
        _subtract_outer(tile, left, right, stride, depth, signs, *ahead)
        distances = [simd.index(simd.at(relind, column), j) for j in range(tile.width)]
        bottoms = [simd.at(corner, builder.neg(distance), target_stride) for distance in distances]
        for v in range(tile.vectors):
            add = _add_by_blocks if vector_unit().cheap_masks else _add_whole_or_by_lanes
            products = [column[v] for column in tile.columns]
            add(simd, products, bottoms, simd.at(simd.at(relind, row), v * simd.lanes), tile.mask(v, rows))


def _add_vectors(simd: Simd, products: list[Value], bottoms: list[Value], origin: Value, mask: Value | None) -> None:
    places = [simd.at(bottom, simd.builder.neg(origin)) for bottom in bottoms]
    # All loads come first: one that follows a masked store to the same cache line would stall.
    olds = [simd.load(place, mask) for place in places]
    for place, old, product in zip(places, olds, products, strict=True):
        simd.store(place, simd.builder.fadd(old, product), mask)


def _add_by_blocks(simd: Simd, products: list[Value], bottoms: list[Value], relind: Value, mask: Value) -> None:
    """Each block within the vector is written with a mask of its own, from an address shifted to suit."""
    with simd.each_run(relind, mask) as (run, origin):
        _add_vectors(simd, products, bottoms, origin, run)


def _add_whole_or_by_lanes(simd: Simd, products: list[Value], bottoms: list[Value], relind: Value, mask: Value) -> None:
    """Where masked stores are slow, a vector that is not one whole block is added number by number."""
    builder, last = simd.builder, simd.integer(simd.lanes - 1)
    is_block = builder.icmp_signed("==", builder.sub(simd.index(relind, 0), simd.index(relind, last)), last)
    with builder.if_else(builder.and_(is_block, builder.extract_element(mask, last))) as (whole, broken):
        with whole:
            _add_vectors(simd, products, bottoms, simd.index(relind, 0), None)
        with broken, ExitStack() as conditions:
            for lane in range(simd.lanes):
                conditions.enter_context(builder.if_then(builder.extract_element(mask, simd.integer(lane))))
                offset = builder.neg(simd.index(relind, lane))
                for bottom, product in zip(bottoms, products, strict=True):
                    place = simd.at(bottom, offset)
                    simd.store_number(place, list(map(builder.fadd, simd.number(place), simd.lane(product, lane))))


@routine
def update_by_tiles(
    source: Pointer,
    other: int,
    stride: int,
    depth: int,
    columns: int,
    first_row: int,
    end_row: int,
    corner: Pointer,
    target_stride: int,
    relind: IndexPointer,
    next_source: Pointer,
    next_stride: int,
    next_row: int,
    signs: Pointer,
    form: FixedForm,
) -> None:
    """corner[-relind[i], -relind[j]] -= source[i, :] source[j, :]^H, for i in first_row:end_row and j < columns.

    If the source has two halves, the conjugated rows are those of the other, which lies so many numbers further on.
    Each row of tiles prefetches the following one, and the last prefetches the start of the next update.
    """
    lanes, vectors, tile_columns = tile_shape(source)
    tile_rows, top = vectors * lanes, first_row
    is_large = depth >= PACKED_DEPTH and columns >= PACKED_COLUMNS and end_row - first_row >= PACKED_ROWS
    packs, block = packs_operands() and is_large and max(depth, columns) <= WIDEST_PACKED, tile_rows * depth
    packed, packs = spare_room(source, (columns // tile_rows + 2) * block) if packs else (source, packs)
    for column in range(0, columns if packs else 0, tile_rows):
        copy = at(packed, block + column * depth)
        pack_rows((at(source, other + column), stride, depth, min(tile_rows, columns - column), copy), form)
    while top < end_row:
        # Two medium tiles run faster than a full one and a sliver.
        is_last_pair = vectors * lanes < end_row - top <= (vectors + 1) * lanes
        bottom = min(top + (vectors - is_last_pair) * lanes, end_row)
        last_column = min(columns, bottom)
        if packs:
            pack_rows((at(source, top), stride, depth, bottom - top, packed), form)
        for line, column in enumerate(range(0, last_column, tile_columns)):
            row = top + max(column - top, 0) // lanes * lanes
            if bottom < end_row:
                ahead = at(source, bottom + min(line, vectors) * lanes), stride
            elif line <= vectors:
                ahead = at(next_source, next_row + line * lanes), next_stride
            else:  # the rows that are its columns
                ahead = at(next_source, (line - vectors - 1) * lanes), next_stride
            tile = (row, bottom - row, column, min(tile_columns, last_column - column))
            operands = at(source, row), at(source, other + column), stride
            if packs:
                right = at(packed, (1 + column // tile_rows) * block + column % tile_rows)
                operands = at(packed, row - top), right, tile_rows
                ahead = ahead if line <= vectors else (packed, tile_rows)
            _update_tile(operands + (depth, signs) + tile + (corner, target_stride, relind) + ahead, form)
        top = bottom


@emitted
def _cdiv_tile(simd: Simd, panel: Value, stride: Value, reciprocals: Value, signs: Value, *where: Value) -> None:
    """Finish one tile: subtract the columns to its left, and then factor or divide by the diagonal triangle."""
    row, rows, column, columns, other = where
    builder = simd.builder
    start, reciprocals = simd.at(simd.at(panel, column, stride), row), simd.at(reciprocals, column)
    triangle = simd.at(simd.at(other, column, stride), column)
    for tile in Tile.of_any_shape(simd, rows, columns, simd.shape.vectors):
        _subtract_outer(tile, simd.at(panel, row), simd.at(other, column), stride, column, signs)
        places = [simd.at(start, j, stride) for j in range(tile.width)]
        tile.add(places)
        updated = tile.columns
        for mask in simd.full_or_masked(tile.mask(tile.vectors - 1, rows)):
            with builder.if_else(builder.icmp_signed("==", row, column)) as branches:
                for branch, finish in zip(branches, (_factor_triangle, _divide_by_triangle), strict=True):
                    with branch:
                        tile.columns = list(updated)
                        for j in finish(tile, reciprocals, simd.at(signs, column), triangle, stride):
                            tile.store_column(j, places[j], mask)


def _divide_by_triangle(tile: Tile, reciprocals: Value, signs: Value, triangle: Value, stride: Value) -> Iterator[int]:
    """Solve X S T^H = tile for X, with the triangle T. Yields each column when it is ready to be stored."""
    simd = tile.simd

    def coefficient(i: int, j: int) -> list[Value]:
        return simd.mirrored(simd.number(simd.at(simd.at(triangle, j, stride), i)))

    for j in tile.substitute(range(tile.width), reciprocals, coefficient):
        with_sign = tile.columns[j]  # the later columns need this one of X S
        if simd.form != DEFINITE:
            tile.multiply_column(j, simd.conjugate(simd.sign(simd.at(signs, j))))
        yield j
        tile.columns[j] = with_sign


def _factor_triangle(tile: Tile, reciprocals: Value, signs: Value, *_: Value) -> Iterator[int]:
    """Factor the tile's top square. In a definite factor, a pivot that is not positive leaves NaN on the diagonal."""
    simd, builder = tile.simd, tile.simd.builder
    if tile.width > tile.vectors * simd.lanes:
        return  # such a tile never lies on the diagonal
    for j in range(tile.width):
        pivot = tile.entry(j, j)[: 2 if simd.form == COMPLEX_SYMMETRIC else 1]
        size, sign = (pivot[0], None) if simd.form == DEFINITE else simd.size_and_sign(pivot)
        inverse = builder.fdiv(simd.real(1), size)
        multiplier = [inverse] if sign is None else simd.product(simd.conjugate(sign), [inverse])
        for i in range(j + 1, tile.width):  # with the unscaled column, so that the next pivot need not wait for a root
            tile.subtract_column(i, j, simd.product(simd.mirrored(tile.entry(i, j)), multiplier))
        reciprocal = builder.fmul(simd.square_root(size), inverse)
        simd.store_number(simd.at(reciprocals, j), [reciprocal])
        if sign is not None:
            simd.store_number(simd.at(signs, j), sign)
        tile.multiply_column(j, [reciprocal] if sign is None else simd.product(simd.conjugate(sign), [reciprocal]))
        yield j


@routine
def cdiv_by_tiles(
    panel: Pointer,
    other: int,
    stride: int,
    width: int,
    first_row: int,
    end_row: int,
    reciprocals: Pointer,
    signs: Pointer,
    form: FixedForm,
) -> None:
    """Left-looking Cholesky of a panel's rows. They start at 0, or else the diagonal block is finished.

    That block lies `other` numbers further on, if the panel has two halves.
    """
    lanes, vectors, tile_columns = tile_shape(panel)
    tile_rows = vectors * lanes
    top = first_row
    while top < end_row:
        bottom = min(max(top, width) + TILES_PER_SWEEP * tile_rows, end_row)
        for column in range(0, width, tile_columns):
            columns = min(tile_columns, width - column)
            for row in range(max(top, column), bottom, tile_rows):
                rows = min(tile_rows, bottom - row)
                _cdiv_tile((panel, stride, reciprocals, signs, row, rows, column, columns, at(panel, other)), form)
        top = bottom
