"""Choosing and applying the pivots of one panel of an unsymmetric matrix.

Such a panel has two halves of one shape. The first holds its columns from the diagonal down, and the second the
conjugates of its rows, so they become W and V in W V^H. Both have the roots of the pivots' sizes on their diagonals,
because each row is also divided by its pivot's phase. The tiles then need no signs, and are Cholesky's own.

Rows and columns are swapped within the diagonal block, by rook pivoting with a threshold (Neal and Poole, 1992). A row
can only be delayed together with its own column. So where some must be, the pivots are 1x1 or 2x2 on the diagonal.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cholsolve.kernels.pivot_rules import largest_square, null_pivot, square, tiny_pivot
from cholsolve.kernels.symmetric_pivots import AFTER_FORWARD, BEFORE_FORWARD, THRESHOLD
from cholsolve.records import DEFINITE, NONE
from cholsolve.runtime.jit import FixedForm, IndexPointer, as_int64, emitted, inlined, routine, subroutine
from cholsolve.runtime.pointers import Pointer, at, scalar_like, tile_shape

if TYPE_CHECKING:
    from cholsolve.compiler.simd import Simd, Value


class Halves(NamedTuple):
    lower: Pointer
    upper: Pointer
    stride: int


class Pivots(NamedTuple):
    """The rows are swapped, then some change places with the next, and then they are divided by their phases."""

    reciprocals: Pointer
    phases: Pointer
    swaps: IndexPointer  # of the columns
    row_swaps: IndexPointer
    turns: Pointer


@inlined
def _entry(panel: Halves, i: int, j: int) -> complex:
    return panel.lower[i + j * panel.stride] if i >= j else panel.upper[j + i * panel.stride].conjugate()


@inlined
def _set(panel: Halves, i: int, j: int, value: complex) -> None:
    if i >= j:
        panel.lower[i + j * panel.stride] = value
    if i <= j:
        panel.upper[j + i * panel.stride] = value.conjugate()


@inlined
def _adjoint(panel: Halves) -> Halves:
    return Halves(panel.upper, panel.lower, panel.stride)


@subroutine
def _swap_columns(panel: Halves, first: int, second: int, height: int) -> None:
    for i in range(height if first != second else 0):
        one, other = _entry(panel, i, first), _entry(panel, i, second)
        _set(panel, i, first, other)
        _set(panel, i, second, one)


@subroutine
def _largest_in_column(panel: Halves, j: int, first: int, end: int) -> tuple[int, float]:
    """Its row, and its square."""
    row, largest = first, 0.0
    for i in range(first, end):
        if square(_entry(panel, i, j)) > largest:
            row, largest = i, square(_entry(panel, i, j))
    return row, largest


@subroutine
def _eliminate(panel: Halves, k: int, height: int, width: int, pivots: Pivots) -> None:
    column, row = at(panel.lower, k * panel.stride), at(panel.upper, k * panel.stride)
    size = abs(column[k])
    is_pinned, phase = size < null_pivot(column), scalar_like(column, column[k] / size if size > 0 else 1.0)
    reciprocal = scalar_like(column, 1.0 if is_pinned else 1 / np.sqrt(size)).real
    pivots.reciprocals[k], pivots.phases[k], row_factor = reciprocal, phase, reciprocal * phase
    for j in range(k if phase != 1 else 0):
        panel.lower[k + j * panel.stride] *= phase.conjugate()
    for i in range(k + 1, height):
        column[i], row[i] = column[i] * reciprocal, row[i] * row_factor
    column[k] = row[k] = size * reciprocal
    lanes = tile_shape(column).lanes
    for j in range(k + 1, width):
        lower, upper = at(panel.lower, j * panel.stride), at(panel.upper, j * panel.stride)
        top = height + (j - height) // lanes * lanes  # whole vectors, which may start in the unused rows
        top += lanes * (top < 0)
        for i in range(j, top):
            lower[i] -= column[i] * row[j].conjugate()
            upper[i] -= row[i] * column[j].conjugate()
        if row[j] != 0 or column[j] != 0:
            _subtract_outer((lower, upper, column, row, j, top, (height - top) // lanes), DEFINITE)


@emitted
def _subtract_outer(simd: Simd, lower: Value, upper: Value, column: Value, row: Value, *where: Value) -> None:
    j, top, vectors = where
    of_column, of_row = (simd.conjugate(simd.number(simd.at(pivots, j))) for pivots in (row, column))

    def step(vector: Value) -> None:
        i = simd.builder.add(top, simd.builder.mul(vector, simd.integer(simd.lanes)))
        for target, source, number in ((lower, column, of_column), (upper, row, of_row)):
            place = simd.at(target, i)
            simd.store(place, simd.subtract_multiple(simd.load(place), simd.load(simd.at(source, i)), number))

    simd.repeat(vectors, step)


@inlined
def factor_block(panel: Halves, width: int, pivots: Pivots) -> None:
    """The diagonal block alone, which always has pivots. Tiny ones come last."""
    for k in range(width):
        row, column = _rook_pivot(panel, k, width)
        pivots.swaps[k], pivots.row_swaps[k], pivots.turns[k] = column - k, row - k, 0
        if row != k or column != k:
            _swap_columns(panel, k, column, width)
            _swap_columns(_adjoint(panel), k, row, width)
        _eliminate(panel, k, width, width, pivots)


@inlined
def _rook_pivot(panel: Halves, k: int, width: int) -> tuple[int, int]:
    row = column = k
    size, larger = square(panel.lower[k * (panel.stride + 1)]), 0
    for place in range(k * (panel.stride + 1) + 1, k * panel.stride + width):
        larger += not THRESHOLD**2 * max(square(panel.lower[place]), square(panel.upper[place])) <= size
    if not larger and size >= tiny_pivot(panel.lower) ** 2:
        return row, column
    while True:  # the entries rise along this walk, so it ends
        better_row, in_column = _largest_in_column(panel, column, k, width)
        better_column, in_row = _largest_in_column(_adjoint(panel), row, k, width)
        if not size < THRESHOLD**2 * max(in_column, in_row):
            break
        row, column = (better_row, column) if in_column >= in_row else (row, better_column)
        size = max(in_column, in_row)
    for j in range(k, width if size < tiny_pivot(panel.lower) ** 2 else 0):
        i, largest = _largest_in_column(panel, as_int64(j), k, width)
        if largest > size:
            row, column, size = i, as_int64(j), largest
    return (k, k) if size < null_pivot(panel.lower) ** 2 else (row, column)


@inlined
def factor_what_is_stable(panel: Halves, shape: tuple[int, int], limit: float, pivots: Pivots) -> int:
    """All rows, with the pivots that they allow. Returns their number, and leaves the other columns updated."""
    (height, width), k, candidate, last_try = shape, 0, 0, 0
    for j in range(width):
        pivots.swaps[j], pivots.row_swaps[j], pivots.turns[j] = 0, 0, 0
    while k < width and (candidate < width or k > last_try):
        if candidate >= width:  # the pivots since the last try may have made the others good
            candidate = last_try = k
        other = _partner_for(panel, candidate, k, shape, limit)
        count = 0 if other == NONE else 1 + (other != candidate)
        for step in range(count):
            chosen = max(candidate, other) if step else min(candidate, other)
            pivots.swaps[k + step] = pivots.row_swaps[k + step] = chosen - k - step
            _swap_columns(panel, k + step, chosen, height)
            _swap_columns(_adjoint(panel), k + step, chosen, height)
        if count == 2:
            pivots.turns[k] = 1
            _swap_columns(_adjoint(panel), k, k + 1, height)
        for _ in range(count):
            _eliminate(panel, k, height, width, pivots)
            k += 1
        candidate = max(candidate + 1, k)
    return k


@inlined
def _partner_for(panel: Halves, j: int, k: int, shape: tuple[int, int], limit: float) -> int:
    """j itself if its diagonal entry will do, or else the other column of a 2x2 pivot, or NONE."""
    (height, width), pivot, largest = shape, abs(_entry(panel, j, j)), _largest_beside(panel, j, k, shape[0])
    if (largest if pivot < null_pivot(panel.lower) else largest / pivot) <= largest_square(panel.lower, pivot, limit):
        return j
    other, coupling = NONE, 0.0
    for i in range(k, width):
        weaker = min(abs(_entry(panel, i, j)), abs(_entry(panel, j, i)))
        if i != j and weaker > coupling and pivot * abs(_entry(panel, i, i)) <= THRESHOLD * weaker**2:
            other, coupling = i, np.float64(weaker)
    if not coupling > 2 * null_pivot(panel.lower):
        return NONE
    multiple = max(pivot, abs(_entry(panel, other, other))) / coupling
    largest = max(largest, _largest_beside(panel, other, k, height)) * (1 + multiple) ** 2
    pivot = (1 - THRESHOLD) * coupling
    return other if largest / pivot <= largest_square(panel.lower, pivot, limit) else NONE


@subroutine
def _largest_beside(panel: Halves, j: int, k: int, height: int) -> float:
    """The largest square in what is left of row and column j, besides their diagonal entry."""
    largest = 0.0
    for i in range(k, height):
        largest = max(largest, square(_entry(panel, i, j)), square(_entry(panel, j, i))) if i != j else largest
    return largest


@inlined
def transform_below(panel: Halves, width: int, rows: tuple[int, int], pivots: Pivots) -> None:
    """Do to some rows below the diagonal block what was done to that."""
    for j in range(width):
        _exchange(panel.lower, panel.stride, j, as_int64(pivots.swaps[j]), rows)
        _exchange(panel.upper, panel.stride, j, as_int64(pivots.row_swaps[j]), rows)
    for j in range(width):
        _exchange(panel.upper, panel.stride, j, as_int64(pivots.turns[j] != 0), rows)
        row, phase = at(panel.upper, j * panel.stride), pivots.phases[j]
        for i in range(rows[0], rows[1] if phase != 1 else 0):
            row[i] *= phase


@inlined
def _exchange(matrix: Pointer, stride: int, j: int, distance: int, rows: tuple[int, int]) -> None:
    if distance:
        left, right = at(matrix, j * stride), at(matrix, (j + distance) * stride)
        for i in range(rows[0], rows[1]):
            left[i], right[i] = right[i], left[i]


@routine
def pivot_rows_or_columns(
    x: Pointer,
    breadth: int,
    width: int,
    swaps: IndexPointer,
    row_swaps: IndexPointer,
    turns: Pointer,
    phases: Pointer,
    stage: int,
    is_upper: int,
    form: FixedForm,
) -> None:
    """As `pivot_unknowns`. The lower half goes with the rows' pivots, and the upper with the columns'."""
    numbers, distances = (as_int64(0), breadth), swaps if is_upper else row_swaps
    if stage == BEFORE_FORWARD:
        for j in range(width):
            _exchange(x, breadth, j, as_int64(distances[j]), numbers)
        for j in range(0 if is_upper else width):
            _exchange(x, breadth, j, as_int64(turns[j] != 0), numbers)
            for i in range(j * breadth, (j + 1) * breadth if phases[j] != 1 else 0):
                x[i] *= phases[j].conjugate()
    elif stage != AFTER_FORWARD:
        for j in range(-1 if is_upper else width - 1, -1, -1):
            for i in range(j * breadth, (j + 1) * breadth if phases[j] != 1 else 0):
                x[i] *= phases[j]
            _exchange(x, breadth, j, as_int64(turns[j] != 0), numbers)
        for j in range(width - 1, -1, -1):
            _exchange(x, breadth, j, as_int64(distances[j]), numbers)
