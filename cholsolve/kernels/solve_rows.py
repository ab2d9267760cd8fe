"""The steps of a solve on one unknown's right-hand sides, which lie side by side in a cache line."""

from __future__ import annotations

from typing import TYPE_CHECKING

from cholsolve.runtime.jit import emitted
from cholsolve.runtime.processor import vector_unit

if TYPE_CHECKING:
    from cholsolve.compiler.simd import Simd, Value

BREADTH_BYTES = 64  # for each unknown, in one pass


@emitted
def subtract_row(simd: Simd, target: Value, source: Value, entry: Value, conjugates: Value) -> None:
    number, is_adjoint = simd.number(entry), simd.builder.icmp_signed("!=", conjugates, simd.integer(0))
    number = [simd.builder.select(is_adjoint, *pair) for pair in zip(simd.conjugate(number), number, strict=True)]
    for lane in range(0, BREADTH_BYTES // vector_unit().bytes * simd.lanes, simd.lanes):
        place = simd.at(target, lane)
        simd.store(place, simd.subtract_multiple(simd.load(place), simd.load(simd.at(source, lane)), number))


@emitted
def scale_row(simd: Simd, row: Value, reciprocal: Value) -> None:
    for lane in range(0, BREADTH_BYTES // vector_unit().bytes * simd.lanes, simd.lanes):
        simd.store(simd.at(row, lane), simd.scale(simd.load(simd.at(row, lane)), simd.number(reciprocal)[0]))
