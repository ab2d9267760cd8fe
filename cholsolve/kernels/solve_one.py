"""A panel's triangular solves with one right-hand side. Their speed is that of reading L from memory.

The panel is read in strips of a few columns, so that each pass over the vector serves several of them. The panel's rows
are scattered in x, so the strips work on `dense`, a contiguous copy with one entry for each row.

A load that spans several recent stores has to wait until all of them are complete. So `dense` is only ever written in
whole vectors, and the one narrow strip comes first, which keeps the vectors of the other strips lined up.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from cholsolve.kernels.columns import Columns
from cholsolve.records import DEFINITE
from cholsolve.runtime.jit import IndexPointer, emitted, routine
from cholsolve.runtime.pointers import Pointer, at, tile_shape

if TYPE_CHECKING:
    from cholsolve.compiler.simd import Simd, Value


class Sweep(NamedTuple):
    """What a panel's solve takes, for one right-hand side or many."""

    panel: Pointer
    stride: int
    taper: int
    width: int
    height: int
    rows: IndexPointer  # their places in x
    reciprocals: Pointer
    x: Pointer
    dense: Pointer
    breadth: int  # numbers per unknown in x
    lead: int  # how many numbers ahead to prefetch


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


class Strip:
    """Emits the reads of `width` columns of a panel, and prefetches the memory that lies `lead` numbers beyond them.

    It prefetches every cache line, even those that match a rectangle's unused top, because that far ahead they
    may belong to another panel.
    """

    def __init__(self, width: int, panel: Columns, column: Value, lead: Value) -> None:
        self.simd, self.width, self.column = (simd := panel.simd), width, column
        corner = panel.moved(column, column)
        self._corner = corner.start
        self._offsets = [simd.integer(0), *(simd.opaque(corner.offset(j)) for j in range(1, width))]
        self.columns = [simd.shifted(self._corner, offset) for offset in self._offsets]
        unused = simd.builder.mul(column, simd.builder.sub(simd.integer(1), panel.taper))
        self._ahead = simd.at(simd.at(self._corner, lead), unused, simd.integer(width - 1))
        above = simd.builder.add(simd.vectors_for(unused), simd.integer(1))
        simd.repeat(above, lambda vector: self._prefetch(simd.builder.mul(vector, simd.integer(-simd.lanes))))

    def row_of(self, vector: Value) -> Value:
        """Rows count from the strip's diagonal, and vectors from below its triangle."""
        builder, integer = self.simd.builder, self.simd.integer
        return builder.add(builder.mul(vector, integer(self.simd.lanes)), integer(self.width))

    def read(self, row: Value, mask: Value | None = None) -> list[Value]:
        self._prefetch(row)
        start = self.simd.opaque(self.simd.at(self._corner, row))
        return [self.simd.load(self.simd.shifted(start, offset), mask) for offset in self._offsets]

    def _prefetch(self, row: Value) -> None:
        ahead = self.simd.opaque(self.simd.at(self._ahead, row, self.simd.integer(self.width)))
        for vector in range(self.width):
            self.simd.prefetch(self.simd.at(ahead, vector * self.simd.lanes), is_urgent=True)


@emitted
def _forward_strip(simd: Simd, count: Value, *where: Value) -> None:
    panel, stride, taper, column, lead, *rest = where
    for width in simd.cases(count, range(1, simd.shape.columns + 1)):
        _forward_case(simd, Strip(width, Columns(simd, panel, stride, taper), column, lead), *rest)


def _forward_case(simd: Simd, strip: Strip, below: Value, reciprocals: Value, own: Value, dense: Value) -> None:
    """`dense` sums up what the strips add to each row. The first one starts it from zero."""
    builder, is_narrow = simd.builder, strip.width < simd.shape.columns
    is_first = builder.icmp_signed("==", simd.integer(0) if is_narrow else strip.column, simd.integer(0))
    x = []
    for j in range(strip.width):
        parts = zip(simd.number(simd.at(own, j)), simd.number(simd.at(dense, j)), strict=True)
        x.append([builder.select(is_first, given, builder.fadd(given, added)) for given, added in parts])
    _substitute(simd, x, strip.columns, reciprocals, upper=False)
    for j, number in enumerate(x):
        simd.store_number(simd.at(own, j), number)

    def step(vector: Value) -> None:
        row = strip.row_of(vector)
        total = builder.select(is_first, simd.zero, simd.load(simd.at(dense, row)))
        for entries, number in zip(strip.read(row), x, strict=True):
            total = simd.subtract_multiple(total, entries, number)
        simd.store(simd.at(dense, row), total)  # rows past the end land in slack

    simd.repeat(simd.vectors_for(below), step)


@emitted
def _backward_strip(simd: Simd, count: Value, *where: Value) -> None:
    panel, stride, taper, column, lead, *rest = where
    for width in simd.cases(count, range(1, simd.shape.columns + 1)):
        _backward_case(simd, Strip(width, Columns(simd, panel, stride, taper), column, lead), *rest)


def _backward_case(simd: Simd, strip: Strip, below: Value, reciprocals: Value, own: Value, dense: Value) -> None:
    """`dense` holds the unknowns of the rows below, and gains the strip's own."""

    def add_products(vector: Value, totals: list[Value], mask: Value | None = None) -> list[Value]:
        row = strip.row_of(vector)
        return simd.add_conjugate_products(totals, strip.read(row, mask), simd.load(simd.at(dense, row), mask))

    builder, width, one = simd.builder, strip.width, simd.integer(1)
    vectors = simd.vectors_for(below)
    whole = builder.select(builder.icmp_signed(">", vectors, simd.integer(0)), builder.sub(vectors, one), vectors)
    mask = simd.first_lanes(builder.sub(below, builder.mul(whole, simd.integer(simd.lanes))))
    totals = add_products(whole, [simd.zero] * (width * simd.parts), mask)
    last = builder.sub(whole, one)  # upwards, so that the rows just solved for are needed last
    sums = iter(simd.add_lanes(simd.fold(whole, totals, lambda k, sums: add_products(builder.sub(last, k), sums))))
    x = [[builder.fsub(part, next(sums)) for part in simd.number(simd.at(own, j))] for j in range(width)]
    _substitute(simd, x, strip.columns, reciprocals, upper=True)
    for j, number in enumerate(x):
        simd.store_number(simd.at(own, j), number)
    if width == simd.shape.columns:
        simd.store_together(dense, x)


@emitted
def _gather(simd: Simd, x: Value, rows: Value, count: Value, dense: Value) -> None:
    """dense[:count] = x[rows[:count]], rounded up to whole vectors."""

    def step(vector: Value) -> None:
        first = simd.builder.mul(vector, simd.integer(simd.lanes))
        places = [simd.index(simd.at(rows, first), lane) for lane in range(simd.lanes)]
        simd.store_together(simd.at(dense, first), [simd.number(simd.at(x, place)) for place in places])

    simd.repeat(simd.vectors_for(count), step)


@routine
def forward_one(sweep: Sweep) -> None:
    panel, stride, taper, width, height, rows, reciprocals, x, dense, breadth, lead = sweep
    step = tile_shape(panel).columns
    own, dense = at(x, rows[0]), at(dense, -width % step)
    j, count = 0, (width - 1) % step + 1
    while j < width:
        vectors = (at(reciprocals, j), at(own, j), at(dense, j))
        _forward_strip((count, panel, stride, taper, j, lead, height - j - count) + vectors, DEFINITE)
        j, count = j + count, step
    for i in range(width, height):
        x[rows[i]] += dense[i]


@routine
def backward_one(sweep: Sweep) -> None:
    panel, stride, taper, width, height, rows, reciprocals, x, dense, breadth, lead = sweep
    step = tile_shape(panel).columns
    own, dense = at(x, rows[0]), at(dense, -width % step)
    _gather((x, at(rows, width), height - width, at(dense, width)), DEFINITE)
    for end in range(width, 0, -step):
        j = max(end - step, 0)
        vectors = (at(reciprocals, j), at(own, j), at(dense, j))
        _backward_strip((end - j, panel, stride, taper, j, lead, height - end) + vectors, DEFINITE)
