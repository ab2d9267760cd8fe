"""Triangular solves with one panel, in vector registers.

One right-hand side streams a few columns of L at a time past a dense copy of its rows. Several lie side by
side, a row of them contiguous, so that a vector holds one unknown of many right-hand sides.
"""

from typing import Any

from cholsolve.kernels.jit import routine
from cholsolve.kernels.pointers import at
from cholsolve.kernels.tile import Tile
from cholsolve.kernels.vectors import I64, Simd, Value, emitted, tile_shape

Pointer = Any
SWEEP = "xnnnixxxnn"  # all four routines take the same arguments
VECTORS_PER_ROW = 2  # the most right-hand sides in one pass over L, in vectors


def _minus_product(simd: Simd, total: list[Value], a: list[Value], b: list[Value]) -> list[Value]:
    """total - a b, for single numbers."""
    add, subtract, multiply = simd.builder.fadd, simd.builder.fsub, simd.builder.fmul
    if simd.parts == 1:
        return [subtract(total[0], multiply(a[0], b[0], flags=["contract"]), flags=["contract"])]
    real = subtract(multiply(a[0], b[0]), multiply(a[1], b[1]))
    return [subtract(total[0], real), subtract(total[1], add(multiply(a[0], b[1]), multiply(a[1], b[0])))]


def _substitute(simd: Simd, x: list[list[Value]], triangle: list[Value], reciprocals: Value, upper: bool) -> None:
    """Solve in place with a small lower triangle, given by its columns, or with its adjoint."""
    order = range(len(x))[:: -1 if upper else 1]
    for position, j in enumerate(order):
        reciprocal = simd.number(simd.at(reciprocals, j))[0]
        x[j] = [simd.builder.fmul(part, reciprocal) for part in x[j]]
        for i in order[position + 1 :]:
            entry = simd.number(simd.at(triangle[min(i, j)], max(i, j)))
            x[i] = _minus_product(simd, x[i], simd.conjugate(entry) if upper else entry, x[j])


def _stream(simd: Simd, address: Value, lead: Value, mask: Value | None = None) -> Value:
    simd.prefetch(simd.at(address, lead))
    return simd.load(address, mask)


def _split_rows(simd: Simd, height: Value, width: int) -> tuple[Value, Value, Value]:
    """The rows below a triangle: the number of whole vectors, then the first row and the mask of the rest."""
    builder = simd.builder
    whole = builder.udiv(builder.sub(height, I64(width)), I64(simd.lanes))
    rest = _row_of(simd, whole, width)
    return whole, rest, simd.first_lanes(builder.sub(height, rest))


def _row_of(simd: Simd, vector: Value, width: int) -> Value:
    return simd.builder.add(simd.builder.mul(vector, I64(simd.lanes)), I64(width))


@emitted
def _forward_columns(simd: Simd, corner: Value, stride: Value, count: Value, height: Value, *rest: Value) -> None:
    for width in simd.cases(count, range(1, simd.shape.columns + 1)):
        _forward_case(simd, [simd.at(corner, j, stride) for j in range(width)], height, *rest)


def _forward_case(
    simd: Simd, columns: list[Value], height: Value, reciprocals: Value, dense: Value, lead: Value
) -> None:
    x = [simd.number(simd.at(dense, j)) for j in range(len(columns))]
    _substitute(simd, x, columns, reciprocals, upper=False)
    for j, number in enumerate(x):
        simd.store_number(simd.at(dense, j), number)

    def step(vector: Value, _: list[Value]) -> list[Value]:
        row = _row_of(simd, vector, len(columns))
        total = simd.load(simd.at(dense, row))
        for column, number in zip(columns, x, strict=True):
            total = simd.subtract_multiple(total, _stream(simd, simd.at(column, row), lead), number)
        simd.store(simd.at(dense, row), total)  # rows past the end land in slack
        return []

    simd.fold(simd.vectors_for(simd.builder.sub(height, I64(len(columns)))), [], step)


@emitted
def _backward_columns(simd: Simd, corner: Value, stride: Value, count: Value, height: Value, *rest: Value) -> None:
    for width in simd.cases(count, range(1, simd.shape.columns + 1)):
        _backward_case(simd, [simd.at(corner, j, stride) for j in range(width)], height, *rest)


def _backward_case(
    simd: Simd, columns: list[Value], height: Value, reciprocals: Value, dense: Value, lead: Value
) -> None:
    def add_products(row: Value, totals: list[Value], mask: Value | None = None) -> list[Value]:
        # Summed over all reals, l * x is the real part of conj(l) x, and l * (-i x) the imaginary part.
        x = simd.load(simd.at(dense, row), mask)
        factors, remaining = [x] if simd.parts == 1 else [x, simd.times_minus_i(x)], iter(totals)
        entries = [_stream(simd, simd.at(column, row), lead, mask) for column in columns]
        return [simd.multiply_add(entry, factor, next(remaining)) for entry in entries for factor in factors]

    width = len(columns)
    whole, rest, mask = _split_rows(simd, height, width)
    totals = add_products(rest, [simd.zero] * (width * simd.parts), mask)
    last = simd.builder.sub(whole, I64(1))  # upwards, so that the rows just solved for are needed last
    totals = simd.fold(
        whole, totals, lambda k, sums: add_products(_row_of(simd, simd.builder.sub(last, k), width), sums)
    )
    sums = map(simd.add_lanes, totals)
    x = [[simd.builder.fsub(part, next(sums)) for part in simd.number(simd.at(dense, j))] for j in range(width)]
    _substitute(simd, x, columns, reciprocals, upper=True)
    for j, number in enumerate(x):
        simd.store_number(simd.at(dense, j), number)


@routine(SWEEP)
def forward_one(
    panel: Pointer,
    stride: int,
    width: int,
    height: int,
    rows: Pointer,
    reciprocals: Pointer,
    x: Pointer,
    dense: Pointer,
    breadth: int,
    lead: int,
) -> None:
    step = tile_shape(panel)[2]
    for i in range(height):
        dense[i] = x[rows[i]]
    for j in range(0, width, step):
        corner = at(panel, j * stride + j)
        _forward_columns((corner, stride, min(step, width - j), height - j, at(reciprocals, j), at(dense, j), lead))
    for i in range(height):
        x[rows[i]] = dense[i]


@routine(SWEEP)
def backward_one(
    panel: Pointer,
    stride: int,
    width: int,
    height: int,
    rows: Pointer,
    reciprocals: Pointer,
    x: Pointer,
    dense: Pointer,
    breadth: int,
    lead: int,
) -> None:
    step = tile_shape(panel)[2]
    for i in range(height):
        dense[i] = x[rows[i]]
    for j in range((width - 1) // step * step, -1, -step):
        corner = at(panel, j * stride + j)
        _backward_columns((corner, stride, min(step, width - j), height - j, at(reciprocals, j), at(dense, j), lead))
    for i in range(width):
        x[rows[i]] = dense[i]


@emitted
def _forward_tile(simd: Simd, panel: Value, stride: Value, width: Value, rows: Value, *rest: Value) -> None:
    reciprocals, x, breadth, row, count = rest
    builder = simd.builder
    own, is_own = simd.at(x, simd.index(rows, 0), breadth), builder.icmp_signed("<", row, width)

    def entry(column: Value, i: int) -> list[Value]:
        address = simd.at(simd.at(simd.at(panel, column, stride), row), i)
        if i == 0:
            simd.prefetch(simd.at(address, 3 * simd.lanes))
        return simd.number(address)

    for tile in Tile.of_any_shape(simd, breadth, count, VECTORS_PER_ROW):
        tile.subtract_product(builder.select(is_own, row, width), lambda k: simd.at(own, k, breadth), entry)
        places = [simd.at(x, simd.index(simd.at(rows, row), i), breadth) for i in range(tile.width)]
        tile.add(places)
        tile.store(places)
        with builder.if_then(is_own):
            for done in tile.substitute(
                range(tile.width), simd.at(reciprocals, row), lambda i, j: entry(builder.add(row, I64(j)), i)
            ):
                tile.store_column(done, places[done])


@emitted
def _backward_tile(simd: Simd, panel: Value, stride: Value, height: Value, rows: Value, *rest: Value) -> None:
    reciprocals, x, breadth, lead, column, count = rest
    builder = simd.builder
    corner, rows = simd.at(simd.at(panel, column, stride), column), simd.at(rows, column)

    def entry(row: Value | int, j: int) -> list[Value]:
        return simd.conjugate(simd.number(simd.at(simd.at(corner, j, stride), row)))

    def unknowns(k: Value) -> Value:
        # One line per step, taking the columns in turn, covers them all.
        column_ahead = simd.at(simd.at(corner, lead), builder.and_(k, I64(simd.shape.columns - 1)), stride)
        simd.prefetch(simd.at(column_ahead, k))
        return simd.at(x, simd.index(rows, builder.add(k, count)), breadth)

    for tile in Tile.of_any_shape(simd, breadth, count, VECTORS_PER_ROW):
        tile.subtract_product(
            builder.sub(height, builder.add(column, count)),
            unknowns,
            lambda k, j: entry(builder.add(k, count), j),
        )
        places = [simd.at(x, simd.index(rows, j), breadth) for j in range(tile.width)]
        tile.add(places)
        for done in tile.substitute(range(tile.width)[::-1], simd.at(reciprocals, column), lambda i, j: entry(j, i)):
            tile.store_column(done, places[done])


@routine(SWEEP)
def forward_many(
    panel: Pointer,
    stride: int,
    width: int,
    height: int,
    rows: Pointer,
    reciprocals: Pointer,
    x: Pointer,
    dense: Pointer,
    breadth: int,
    lead: int,
) -> None:
    row = 0
    while row < height:
        count = min(tile_shape(panel)[2], (width if row < width else height) - row)
        _forward_tile((panel, stride, width, rows, reciprocals, x, breadth, row, count))
        row += count


@routine(SWEEP)
def backward_many(
    panel: Pointer,
    stride: int,
    width: int,
    height: int,
    rows: Pointer,
    reciprocals: Pointer,
    x: Pointer,
    dense: Pointer,
    breadth: int,
    lead: int,
) -> None:
    step = tile_shape(panel)[2]
    for column in range((width - 1) // step * step, -1, -step):
        _backward_tile((panel, stride, height, rows, reciprocals, x, breadth, lead, column, min(step, width - column)))
