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

    def moved(self, row: Value | int, column: Value | None = None) -> Columns:
        if column is None:
            return self._replace(start=self.simd.at(self.start, row))
        stride = self.simd.builder.sub(self.stride, self.simd.builder.mul(self.taper, column))
        return self._replace(start=self.at(column, row), stride=stride)
