"""Holding the finished columns of a panel to the rules, and flagging those that break them."""

from cholsolve.kernels.pivot_rules import largest_square, null_pivot, square, tiny_pivot
from cholsolve.records import FINDING, FLAGS_PER_COLUMN
from cholsolve.runtime.jit import as_int64, inlined, subroutine
from cholsolve.runtime.pointers import Pointer, at, copy_numbers, fill_zero, scalar_like

IS_LARGE, IS_UNUSABLE, IS_PINNED = map(list(FINDING.names or ()).index, ("is_large", "is_unusable", "is_pinned"))


@inlined
def clear_findings(findings: Pointer, width: int) -> None:
    for k in range(FLAGS_PER_COLUMN * width):
        if findings[k]:  # memory that is never written costs nothing
            findings[k] = 0


@inlined
def flag_columns(
    panel: Pointer, stride: int, width: int, rows: tuple[int, int], pivots: tuple[Pointer, ...], findings: Pointer
) -> None:
    """`pivots` are the reciprocals, the signs and the limits. What is unusable is cleared, to spoil no other."""
    (first_row, end_row), (reciprocals, signs, limits) = rows, pivots
    for j in range(width):
        column, flags = at(panel, j * stride), at(findings, FLAGS_PER_COLUMN * j)
        if signs[j] == 0:
            fill_zero(at(column, first_row), end_row - first_row)
            if first_row == 0:
                column[j], reciprocals[j], flags[IS_LARGE], flags[IS_UNUSABLE] = 1, 1, 1, 1
        if first_row == 0 and _pivot_of(column, j, reciprocals) < null_pivot(panel):
            flags[IS_PINNED] = 1
        if _exceeds(column, j, rows, reciprocals, float(limits[0].real)):
            flags[IS_LARGE] = 1
            if _exceeds(column, j, rows, reciprocals, float(limits[1].real)):
                flags[IS_UNUSABLE] = 1
                fill_zero(at(column, max(first_row, width)), end_row - max(first_row, width))


@inlined
def copy_columns(
    target: Pointer, target_stride: int, source: Pointer, source_stride: int, shape: tuple[int, int]
) -> None:
    rows, columns = shape
    if target_stride == source_stride:
        rows, columns = rows * columns, 1
    for j in range(columns):
        copy_numbers(at(target, j * target_stride), at(source, j * source_stride), rows)


@inlined
def _count_above(numbers: Pointer, first: int, end: int, limit: float) -> int:
    count, bound = 0, scalar_like(numbers, limit).real
    for i in range(first, end):
        count += not numbers[i].real * numbers[i].real + numbers[i].imag * numbers[i].imag <= bound
    return count


@inlined
def _pivot_of(column: Pointer, j: int, reciprocals: Pointer) -> float:
    """Its size. In place of a root, the diagonal holds a pinned pivot itself."""
    pivot = square(column[j]) ** 0.5 / reciprocals[j].real
    return (
        min(pivot, 0.99 * null_pivot(column))
        if reciprocals[j].real == 1 and pivot < 0.5
        else max(pivot, null_pivot(column))
    )


@inlined
def _exceeds(column: Pointer, j: int, rows: tuple[int, int], reciprocals: Pointer, limit: float) -> bool:
    bound = largest_square(column, _pivot_of(column, j, reciprocals), limit)
    return _count_above(column, max(rows[0], j + 1), rows[1], bound) > 0


@subroutine
def first_beyond(
    panel: Pointer, stride: int, width: int, rows: tuple[int, int], reciprocals: Pointer, limit: float
) -> int:
    j = 0
    while j < width and not _exceeds(at(panel, j * stride), j, rows, reciprocals, limit):
        j += 1
    return j


@inlined
def is_within(
    panel: Pointer, stride: int, width: int, rows: tuple[int, int], reciprocals: Pointer, limit: float
) -> bool:
    """Whether no pivot is tiny, and no column large."""
    tiny = 0
    for j in range(width):
        tiny += not square(panel[j * (stride + 1)]) >= tiny_pivot(panel)
    # One pass over a whole panel is quicker than one for each column, though it also meets the junk above the diagonal.
    if tiny == 0 and rows[1] - rows[0] == stride and _count_above(panel, as_int64(0), width * stride, limit) == 0:
        return True
    return tiny == 0 and first_beyond(panel, stride, width, rows, reciprocals, limit) == width
