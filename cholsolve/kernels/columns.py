"""Finding a panel's columns, which in a tapered panel lie ever closer together. See symbolic/layout.py."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from cholsolve.compiler.simd import Simd, Value


class Columns(NamedTuple):
    """Emits addresses in one row of a panel. `start` lies in that row, and in the column that counts as 0."""

    simd: Simd
    start: Value
    stride: Value
    taper: Value

    def at(self, column: Value | int, row: Value | int = 0) -> Value:
        return self.simd.at(self.simd.shifted(self.start, self.offset(column)), row)

    def offset(self, column: Value | int) -> Value:
        """In bytes, which spares the halving: k stride - taper k (k + 1) / 2."""
        simd, builder = self.simd, self.simd.builder
        k = simd.integer(column) if isinstance(column, int) else column
        half = builder.mul(self.taper, simd.integer(simd.number_bytes // 2))
        first_step = builder.sub(builder.mul(self.stride, simd.integer(simd.number_bytes)), half)
        return builder.mul(k, builder.sub(first_step, builder.mul(half, k)))

    def moved(self, row: Value | int, column: Value) -> Columns:
        stride = self.simd.builder.sub(self.stride, self.simd.builder.mul(self.taper, column))
        return self._replace(start=self.at(column, row), stride=stride)


class Walk:
    """Emits a loop's way from column to column, in two additions. It is made just before the loop."""

    def __init__(self, columns: Columns) -> None:
        self._simd, self._start = columns.simd, columns.start
        self._shrinkage = self._simd.builder.mul(columns.taper, self._simd.integer(self._simd.number_bytes))
        self._variables = [self._simd.variable(each) for each in (self._simd.integer(0), columns.offset(1))]

    def step(self) -> None:
        """To the loop's first column, or its next."""
        builder = self._simd.builder
        self._offset, self._gap = map(builder.load, self._variables)
        builder.store(builder.add(self._offset, self._gap), self._variables[0])
        builder.store(builder.sub(self._gap, self._shrinkage), self._variables[1])

    def here(self, start: Value | None = None) -> Value:
        """In its own row, or in another that has this `start`."""
        return self._simd.shifted(self._start if start is None else start, self._offset)

    def ahead(self, columns: int) -> Value:
        builder, integer = self._simd.builder, self._simd.integer
        start = self._simd.shifted(self._start, builder.mul(self._shrinkage, integer(columns * (1 - columns) // 2)))
        return self._simd.shifted(start, builder.add(self._offset, builder.mul(self._gap, integer(columns))))
