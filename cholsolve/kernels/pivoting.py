"""cdiv with pivoting. The pivots of the last step usually serve again, so it tries them first.

Only if the columns of W then grow does it search, first in the diagonal block and then against all of its rows. Growth
that no pivot within the panel can avoid is flagged, as in the a posteriori pivoting of Duff, Hogg and Lopez (2020).
"""

from cholsolve.kernels.pivot_rules import largest_square, null_pivot, square, tiny_pivot
from cholsolve.kernels.symmetric_pivots import choose_pivots, transform
from cholsolve.records import COMPLEX_SYMMETRIC, FINDING, FLAGS_PER_COLUMN
from cholsolve.runtime.jit import FixedForm, IndexPointer, as_int64, inlined, routine
from cholsolve.runtime.pointers import Pointer, at, call_routine, copy_numbers, fill_zero, scalar_like

IS_LARGE, IS_UNUSABLE, IS_PINNED = map(list(FINDING.names or ()).index, ("is_large", "is_unusable", "is_pinned"))
MARGIN = 0.8  # of a limit, which the search keeps to, so that the tiles' other rounding does not cross it
KEPT, FROM_BLOCK, FROM_ALL_ROWS = range(3)  # the pivots that are tried, in turn


@routine
def pivoted_cdiv(
    panel: Pointer,
    stride: int,
    width: int,
    first_row: int,
    end_row: int,
    reciprocals: Pointer,
    signs: Pointer,
    swaps: IndexPointer,
    turns: Pointer,
    findings: IndexPointer,
    backup: Pointer,
    limits: Pointer,
    cdiv_tiles: int,
    form: FixedForm,
) -> None:
    """Finish a panel's rows. Only the task that has the diagonal block chooses pivots.

    Columns that find none come last, and get the sign 0. They are cleared, so that the panels above are judged without
    them, but `backup` still has them.
    """
    is_hermitian, rows, accepted = as_int64(form != COMPLEX_SYMMETRIC), (first_row, end_row), width
    large, unusable, is_sound = float(limits[0].real), float(limits[1].real), False
    if first_row == 0:
        _copy(backup, end_row, panel, stride, (end_row, width))
    for attempt in range(KEPT, FROM_ALL_ROWS + 1):
        transform((panel, stride, is_hermitian), width, rows, swaps, turns)
        call_routine(cdiv_tiles, (panel, stride, accepted, first_row, end_row, reciprocals, signs, as_int64(form)))
        is_sound = accepted == width and _is_within(panel, stride, width, rows, reciprocals, large)
        if is_sound or first_row > 0 or attempt == FROM_ALL_ROWS:
            break
        if attempt == FROM_BLOCK and _first_beyond(panel, stride, width, rows, reciprocals, unusable) == width:
            break
        if attempt == KEPT and _first_beyond(panel, stride, width, rows, reciprocals, large) == width:
            break
        _copy(panel, stride, backup, end_row, (end_row, width))
        shape = (width if attempt == KEPT else end_row, width)
        accepted = choose_pivots((backup, end_row, is_hermitian), shape, MARGIN * unusable, swaps, turns, findings)
        for j in range(width if attempt == KEPT else 0):
            copy_numbers(at(backup, j * end_row), at(panel, j * stride), width)

    for k in range(FLAGS_PER_COLUMN * width if first_row == 0 else 0):
        if findings[k]:  # memory that is never written costs nothing
            findings[k] = 0
    for j in range(0 if is_sound else width):
        column, flags = at(panel, j * stride), at(findings, FLAGS_PER_COLUMN * j)
        if j >= accepted:
            fill_zero(column, end_row)
            column[j], reciprocals[j], signs[j], flags[IS_LARGE], flags[IS_UNUSABLE] = 1, 1, 0, 1, 1
        if first_row == 0 and _pivot_of(column, j, reciprocals) < null_pivot(panel):
            flags[IS_PINNED] = 1
        if _exceeds(column, j, rows, reciprocals, large):
            flags[IS_LARGE] = 1
            if _exceeds(column, j, rows, reciprocals, unusable):
                flags[IS_UNUSABLE] = 1
                fill_zero(at(column, max(first_row, width)), end_row - max(first_row, width))


@inlined
def _copy(target: Pointer, target_stride: int, source: Pointer, source_stride: int, shape: tuple[int, int]) -> None:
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


@inlined
def _first_beyond(
    panel: Pointer, stride: int, width: int, rows: tuple[int, int], reciprocals: Pointer, limit: float
) -> int:
    j = 0
    while j < width and not _exceeds(at(panel, j * stride), j, rows, reciprocals, limit):
        j += 1
    return j


@inlined
def _is_within(
    panel: Pointer, stride: int, width: int, rows: tuple[int, int], reciprocals: Pointer, limit: float
) -> bool:
    """Whether no pivot is tiny, and no column large."""
    tiny = 0
    for j in range(width):
        tiny += not square(panel[j * (stride + 1)]) >= tiny_pivot(panel)
    # One pass over a whole panel is quicker than one for each column, though it also meets the junk above the diagonal.
    if tiny == 0 and rows[1] - rows[0] == stride and _count_above(panel, as_int64(0), width * stride, limit) == 0:
        return True
    return tiny == 0 and _first_beyond(panel, stride, width, rows, reciprocals, limit) == width
