"""The two steps of a factorization, the update and cdiv, on register tiles.

A tile is a few vectors of consecutive rows by a few columns: 24 by 8 doubles with AVX-512. As in a BLAS kernel (Goto
and van de Geijn, 2008), it sums its products in registers over all the source's columns, and is written out once.
It reads the panels where they lie. Only with AVX2, whose tiles are too small to hide the misses of a strided read, does
a large update first pack the rows in use.

The rows of one vector are consecutive in the source, but they may belong to several blocks of the target. Each block is
then written by itself. So small blocks cost extra stores, but no extra arithmetic.

The functions marked `emitted` do not compute when they run. They write the LLVM code of one tile, for every shape that
it can have. A tile on the diagonal computes above it too, but does not write there: a tapered panel has no such room.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING

from cholsolve.kernels.columns import Columns, Walk
from cholsolve.kernels.tile import Tile
from cholsolve.records import COMPLEX_SYMMETRIC, DEFINITE, UNTAPERED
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
    tile: Tile, left: Columns, right: Value, depth: Value, signs: Value, later: Columns | None = None
) -> None:
    """tile -= left S right^H, for two sets of rows of one panel. A definite factor has no S.

    A row that `later` tiles need is prefetched, along with the rows that follow `right`.
    """
    simd, walk, later_walk = tile.simd, Walk(left), later and Walk(later)

    def left_column(k: Value) -> Value:
        walk.step()
        if later_walk is not None:
            later_walk.step()
            simd.prefetch(later_walk.here())
            simd.prefetch(simd.at(walk.here(right), 2 * simd.shape.columns - 1))
        if later_walk is not None and vector_unit().bytes == LINE_BYTES:  # `left` outgrows the first-level cache
            for row in (*range(0, tile.vectors * simd.lanes, simd.lanes), tile.vectors * simd.lanes - 1):
                simd.prefetch(simd.at(walk.ahead(COLUMNS_AHEAD), row), is_urgent=True)
        return walk.here()

    def right_entry(k: Value, j: int) -> list[Value]:
        return simd.mirrored(simd.number(simd.at(walk.here(right), j)))

    tile.subtract_product(depth, left_column, right_entry, None if simd.form == DEFINITE else signs)


@emitted
def pack_rows(simd: Simd, source: Value, stride: Value, taper: Value, depth: Value, rows: Value, packed: Value) -> None:
    """Copy up to one tile's rows of all the source's columns, so that they lie end to end."""
    columns = Columns(simd, source, stride, taper)
    for vectors in simd.cases(simd.vectors_for(rows), range(1, simd.shape.vectors + 1)):

        def copy_column(k: Value, vectors: int = vectors) -> None:
            start = simd.at(packed, k, simd.integer(simd.shape.vectors * simd.lanes))
            for row in range(0, vectors * simd.lanes, simd.lanes):
                simd.store(simd.at(start, row), simd.load(columns.at(k, row)))

        simd.repeat(depth, copy_column)


@emitted
def _update_tile(simd: Simd, left: Value, right: Value, stride: Value, taper: Value, *where: Value) -> None:
    """Compute one tile of an update, and add it to the target, from whose last corner relind counts."""
    depth, signs, row, rows, column, columns, relind, *views = where
    builder, target, later = simd.builder, Columns(simd, *views[:3]), Columns(simd, *views[3:])
    for tile in Tile.of_any_shape(simd, rows, columns, simd.shape.vectors):
        _subtract_outer(tile, Columns(simd, left, stride, taper), right, depth, signs, later)
        bottoms = [target.at(builder.neg(simd.index(simd.at(relind, column), j))) for j in range(tile.width)]
        for v in range(tile.vectors):
            add = _add_by_blocks if vector_unit().cheap_masks else _add_whole_or_by_lanes
            products, first = [column[v] for column in tile.columns], builder.add(row, simd.integer(v * simd.lanes))
            # Tiles that meet the diagonal start on a whole vector, so it crosses only their first.
            diagonal = builder.sub(column, first) if v == 0 or v * simd.lanes < tile.width - 1 else None
            add(simd, products, bottoms, simd.at(relind, first), tile.mask(v, rows), diagonal)


def _add_vectors(simd: Simd, products: list[Value], places: list[Value], masks: list[Value | None]) -> None:
    # All loads come first: one that follows a masked store to the same cache line would stall.
    olds = [simd.load(place, masks[0]) for place in places]
    for place, old, product, mask in zip(places, olds, products, masks, strict=True):
        simd.store(place, simd.builder.fadd(old, product), mask)


def _add_by_blocks(
    simd: Simd, products: list[Value], bottoms: list[Value], relind: Value, mask: Value, diagonal: Value | None
) -> None:
    """Each block within the vector is written with a mask of its own, from an address shifted to suit.

    `diagonal` is the lane in which the first column meets the diagonal, if it may.
    """
    with simd.each_run(relind, mask) as (run, origin):
        masks: list[Value | None] = [run] * len(bottoms)
        if diagonal is not None:
            masks = list(simd.staircase(diagonal, len(bottoms), run))
        _add_vectors(simd, products, [simd.at(bottom, simd.builder.neg(origin)) for bottom in bottoms], masks)


def _add_whole_or_by_lanes(
    simd: Simd, products: list[Value], bottoms: list[Value], relind: Value, mask: Value, diagonal: Value | None
) -> None:
    """Where masked stores are slow, a vector that is not one whole block is added number by number."""
    builder, last, nowhere = simd.builder, simd.integer(simd.lanes - 1), simd.variable(simd.zero)
    is_block = builder.icmp_signed("==", builder.sub(simd.index(relind, 0), simd.index(relind, last)), last)
    is_whole = builder.and_(is_block, builder.extract_element(mask, last))
    if diagonal is not None:
        is_whole = builder.and_(is_whole, builder.icmp_signed("<=", diagonal, simd.integer(1 - len(bottoms))))
    with builder.if_else(is_whole) as (whole, broken):
        with whole:
            places = [simd.at(bottom, builder.neg(simd.index(relind, 0))) for bottom in bottoms]
            _add_vectors(simd, products, places, [None] * len(places))
        with broken, ExitStack() as conditions:
            for lane in range(simd.lanes):
                conditions.enter_context(builder.if_then(builder.extract_element(mask, simd.integer(lane))))
                offset = builder.neg(simd.index(relind, lane))
                for j, (bottom, product) in enumerate(zip(bottoms, products, strict=True)):
                    place = simd.at(bottom, offset)
                    if diagonal is not None and lane - j < max(simd.lanes - simd.shape.columns, 0):
                        is_below = builder.icmp_signed("<=", diagonal, simd.integer(lane - j))
                        place = builder.select(is_below, place, builder.bitcast(nowhere, place.type))
                    simd.store_number(place, list(map(builder.fadd, simd.number(place), simd.lane(product, lane))))


@routine
def update_by_tiles(
    source: Pointer,
    other: int,
    stride: int,
    taper: int,
    depth: int,
    columns: int,
    first_row: int,
    end_row: int,
    corner: Pointer,
    target_stride: int,
    target_taper: int,
    relind: IndexPointer,
    next_source: Pointer,
    next_stride: int,
    next_taper: int,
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
        pack_rows((at(source, other + column), stride, taper, depth, min(tile_rows, columns - column), copy), form)
    while top < end_row:
        # Two medium tiles run faster than a full one and a sliver.
        is_last_pair = vectors * lanes < end_row - top <= (vectors + 1) * lanes
        bottom = min(top + (vectors - is_last_pair) * lanes, end_row)
        last_column = min(columns, bottom)
        if packs:
            pack_rows((at(source, top), stride, taper, depth, bottom - top, packed), form)
        for line, column in enumerate(range(0, last_column, tile_columns)):
            row = top + max(column - top, 0) // lanes * lanes
            if bottom < end_row:
                ahead = at(source, bottom + min(line, vectors) * lanes), stride, taper
            elif line <= vectors:
                ahead = at(next_source, next_row + line * lanes), next_stride, next_taper
            else:  # the rows that are its columns
                ahead = at(next_source, (line - vectors - 1) * lanes), next_stride, next_taper
            tile = (row, bottom - row, column, min(tile_columns, last_column - column))
            operands = at(source, row), at(source, other + column), stride, taper
            if packs:
                right = at(packed, (1 + column // tile_rows) * block + column % tile_rows)
                operands = at(packed, row - top), right, tile_rows, UNTAPERED
                ahead = ahead if line <= vectors else (packed, tile_rows, UNTAPERED)
            _update_tile(operands + (depth, signs) + tile + (relind, corner, target_stride, target_taper) + ahead, form)
        top = bottom


@emitted
def _cdiv_tile(simd: Simd, panel: Value, stride: Value, taper: Value, *where: Value) -> None:
    """Finish one tile: subtract the columns to its left, and then factor or divide by the diagonal triangle."""
    reciprocals, signs, row, rows, column, columns, other = where
    builder, left = simd.builder, Columns(simd, simd.at(panel, row), stride, taper)
    own, triangle = left.moved(0, column), left._replace(start=other).moved(column, column)
    for tile in Tile.of_any_shape(simd, rows, columns, simd.shape.vectors):
        _subtract_outer(tile, left, simd.at(other, column), column, signs)
        places = [own.at(j) for j in range(tile.width)]
        tile.add(places)
        updated = tile.columns
        for mask in simd.full_or_masked(tile.mask(tile.vectors - 1, rows)):
            with builder.if_else(builder.icmp_signed("==", row, column)) as branches:
                for branch, finish in zip(branches, (_factor_triangle, _divide_by_triangle), strict=True):
                    with branch:
                        tile.columns = list(updated)
                        for j in finish(tile, simd.at(reciprocals, column), simd.at(signs, column), triangle):
                            tile.store_column(j, places[j], mask, j if finish is _factor_triangle else 0)


def _divide_by_triangle(tile: Tile, reciprocals: Value, signs: Value, triangle: Columns) -> Iterator[int]:
    """Solve X S T^H = tile for X, with the triangle T. Yields each column when it is ready to be stored."""
    simd = tile.simd

    def coefficient(i: int, j: int) -> list[Value]:
        return simd.mirrored(simd.number(triangle.at(j, i)))

    for j in tile.substitute(range(tile.width), reciprocals, coefficient):
        with_sign = tile.columns[j]  # the later columns need this one of X S
        if simd.form != DEFINITE:
            tile.multiply_column(j, simd.conjugate(simd.sign(simd.at(signs, j))))
        yield j
        tile.columns[j] = with_sign


def _factor_triangle(tile: Tile, reciprocals: Value, signs: Value, _: Columns) -> Iterator[int]:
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
    taper: int,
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
                tile = (row, min(tile_rows, bottom - row), column, columns)
                _cdiv_tile((panel, stride, taper, reciprocals, signs) + tile + (at(panel, other),), form)
        top = bottom
