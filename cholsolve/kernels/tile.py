"""A register tile: a few vectors of rows by a few columns, held in registers while it is worked on."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cholsolve.compiler.simd import Simd, Value

    Coefficient = Callable[[int, int], list[Value]]


class Tile:
    """Emits the operations on a tile of one fixed shape. It starts as zero."""

    def __init__(self, simd: Simd, vectors: int, columns: int) -> None:
        self.simd, self.vectors, self.width = simd, vectors, columns
        self.columns = [[simd.zero] * vectors for _ in range(columns)]

    @classmethod
    def of_any_shape(cls, simd: Simd, rows: Value, columns: Value, most_vectors: int) -> Iterator[Tile]:
        """Emit the body of the caller's loop for every shape, and jump to the one that fits at run time."""
        for width in simd.cases(columns, range(1, simd.shape.columns + 1)):
            for vectors in simd.cases(simd.vectors_for(rows), range(1, most_vectors + 1)):
                yield cls(simd, vectors, width)

    def mask(self, vector: int, rows: Value) -> Value:
        """The lanes of a vector that lie within the tile's first `rows` rows."""
        simd, is_last = self.simd, vector == self.vectors - 1
        count = simd.builder.sub(rows, simd.integer(vector * simd.lanes)) if is_last else simd.integer(simd.lanes)
        return simd.first_lanes(count)

    def read(self, column: Value) -> list[Value]:
        """Whole vectors, even past the last row: every array that tiles read ends in some slack."""
        return [self.simd.load(self.simd.at(column, v * self.simd.lanes)) for v in range(self.vectors)]

    def add(self, places: list[Value]) -> None:
        """Add the columns that start at `places`."""
        pairs = zip(self.columns, places, strict=True)
        self.columns = [list(map(self.simd.builder.fadd, column, self.read(place))) for column, place in pairs]

    def store(self, places: list[Value]) -> None:
        for j, place in enumerate(places):
            self.store_column(j, place)

    def store_column(self, j: int, place: Value, last_mask: Value | None = None, first_row: int = 0) -> None:
        simd = self.simd
        for v in range(first_row // simd.lanes, self.vectors):
            mask, skipped = last_mask if v == self.vectors - 1 else None, first_row - v * simd.lanes
            mask = simd.later_lanes(simd.integer(skipped), mask) if skipped > 0 else mask
            simd.store(simd.at(place, v * simd.lanes), self.columns[j][v], mask)

    def subtract_product(
        self, depth: Value, left: Callable[[Value], Value], right: Coefficient, signs: Value | None = None
    ) -> None:
        """tile[:, j] -= sum over k of (the column at left(k)) * signs[k] * right(k, j)."""

        def step(k: Value, totals: list[Value]) -> list[Value]:
            column, remaining, results = self.read(left(k)), iter(totals), []
            if signs is not None:
                sign = self.simd.sign(self.simd.at(signs, k))
                column = [self.simd.signed(vector, sign) for vector in column]
            for j in range(self.width):
                number = right(k, j)
                results += [self.simd.subtract_multiple(next(remaining), vector, number) for vector in column]
            return results

        totals = self.simd.fold(depth, [vector for column in self.columns for vector in column], step)
        self.columns = [totals[j * self.vectors : (j + 1) * self.vectors] for j in range(self.width)]

    def scale_column(self, j: int, real: Value) -> None:
        self.columns[j] = [self.simd.scale(vector, real) for vector in self.columns[j]]

    def multiply_column(self, j: int, number: list[Value]) -> None:
        self.columns[j] = [self.simd.times(vector, number) for vector in self.columns[j]]

    def subtract_column(self, target: int, source: int, number: list[Value]) -> None:
        pairs = zip(self.columns[target], self.columns[source], strict=True)
        self.columns[target] = [self.simd.subtract_multiple(total, vector, number) for total, vector in pairs]

    def substitute(self, order: Sequence[int], reciprocals: Value, coefficient: Coefficient) -> Iterator[int]:
        """Solve with a small triangle, taking the columns in the given order.

        Yields each as it is finished. Storing it there and then keeps LLVM from a schedule that spills registers.
        """
        for position, j in enumerate(order):
            self.scale_column(j, self.simd.number(self.simd.at(reciprocals, j))[0])
            yield j
            for other in order[position + 1 :]:
                self.subtract_column(other, j, coefficient(other, j))

    def entry(self, i: int, j: int) -> list[Value]:
        return self.simd.lane(self.columns[j][i // self.simd.lanes], i % self.simd.lanes)
