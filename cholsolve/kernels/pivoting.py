"""cdiv with pivoting. Only the task that has a panel's diagonal block chooses pivots.

It tries cheap choices first, and searches further only if the columns then grow. Growth that no pivot within the panel
can avoid is flagged, as in the a posteriori pivoting of Duff, Hogg and Lopez (2020). Columns that find no pivot come
last, and get the sign 0. They are cleared, but `backup` still has them as the others have updated them.
"""

from typing import NamedTuple

from cholsolve.kernels.growth import clear_findings, copy_columns, first_beyond, flag_columns, is_within
from cholsolve.kernels.lu_pivots import Halves, Pivots, factor_block, factor_what_is_stable, transform_below
from cholsolve.kernels.symmetric_pivots import choose_pivots, transform
from cholsolve.records import COMPLEX_SYMMETRIC, UNTAPERED
from cholsolve.runtime.jit import FixedForm, IndexPointer, as_int64, routine
from cholsolve.runtime.pointers import Pointer, at, call_routine, copy_numbers

MARGIN = 0.8  # of a limit, which a search keeps to, so that the tiles' other rounding does not cross it
KEPT, FROM_BLOCK, FROM_ALL_ROWS = range(3)  # the pivots that are tried, in turn


class Cdiv(NamedTuple):
    """Some rows of a panel, and its part of `Pivoting`."""

    panel: Pointer
    upper: int  # how much further on its second half lies, or 0
    stride: int
    width: int
    first_row: int
    end_row: int
    reciprocals: Pointer
    signs: Pointer
    swaps: IndexPointer
    row_swaps: IndexPointer
    turns: Pointer
    findings: IndexPointer
    backup: Pointer
    limits: Pointer
    cdiv_tiles: int
    form: FixedForm


@routine
def symmetric_cdiv(task: Cdiv) -> None:
    """The pivots of the last step usually serve again."""
    panel = task.panel
    stride = task.stride
    width = task.width
    end_row = task.end_row
    reciprocals = task.reciprocals
    backup = task.backup
    is_hermitian, rows, accepted = as_int64(task.form != COMPLEX_SYMMETRIC), (task.first_row, end_row), width
    large, unusable, is_sound = float(task.limits[0].real), float(task.limits[1].real), False
    if task.first_row == 0:
        copy_columns(backup, end_row, panel, stride, (end_row, width))
    for attempt in range(KEPT, FROM_ALL_ROWS + 1):
        transform((panel, stride, is_hermitian), width, rows, task.swaps, task.turns)
        call_routine(
            task.cdiv_tiles,
            (panel, task.upper, stride, UNTAPERED, accepted) + rows + (reciprocals, task.signs, as_int64(task.form)),
        )
        is_sound = accepted == width and is_within(panel, stride, width, rows, reciprocals, large)
        if is_sound or task.first_row > 0 or attempt == FROM_ALL_ROWS:
            break
        if first_beyond(panel, stride, width, rows, reciprocals, large if attempt == KEPT else unusable) == width:
            break
        copy_columns(panel, stride, backup, end_row, (end_row, width))
        block, shape = (backup, end_row, is_hermitian), (width if attempt == KEPT else end_row, width)
        accepted = choose_pivots(block, shape, MARGIN * unusable, task.swaps, task.turns, task.findings)
        for j in range(width if attempt == KEPT else 0):
            copy_numbers(at(backup, j * end_row), at(panel, j * stride), width)
    if task.first_row == 0:
        clear_findings(task.findings, width)
    for j in range(accepted, width):
        task.signs[j] = 0
    if not is_sound:
        flag_columns(panel, stride, width, rows, (reciprocals, task.signs, task.limits), task.findings)


@routine
def unsymmetric_cdiv(task: Cdiv) -> None:
    stride, width, end_row, reciprocals = task.stride, task.width, task.end_row, task.reciprocals
    panel = Halves(task.panel, at(task.panel, task.upper), stride)
    backup = Halves(task.backup, at(task.backup, end_row * width), end_row)
    pivots, rows = Pivots(reciprocals, task.signs, task.swaps, task.row_swaps, task.turns), (task.first_row, end_row)
    below, may_delay = (max(task.first_row, width), end_row), task.first_row == 0 and end_row > width
    if task.first_row == 0:
        for half in range(2 * may_delay):
            copy_columns(
                backup.upper if half else backup.lower,
                end_row,
                at(task.panel, half * task.upper),
                stride,
                (end_row, width),
            )
        clear_findings(task.findings, width)
        factor_block(panel, width, pivots)
    transform_below(panel, width, below, pivots)
    is_sound = is_usable = True
    for half in range(2):
        own, other = at(task.panel, half * task.upper), task.upper * (1 - 2 * half)
        call_routine(
            task.cdiv_tiles,
            (own, other, stride, UNTAPERED, width) + below + (reciprocals, task.signs, as_int64(task.form)),
        )
        if not is_within(own, stride, width, rows, reciprocals, float(task.limits[0].real)):
            is_sound = False
            is_usable &= first_beyond(own, stride, width, rows, reciprocals, float(task.limits[1].real)) == width
    if may_delay and not is_usable:
        for j in range(factor_what_is_stable(backup, (end_row, width), MARGIN * task.limits[1].real, pivots), width):
            task.signs[j] = 0
        for half in range(2):
            copy_columns(
                at(task.panel, half * task.upper),
                stride,
                backup.upper if half else backup.lower,
                end_row,
                (end_row, width),
            )
    for half in range(0 if is_sound else 2):
        flag_columns(
            at(task.panel, half * task.upper),
            stride,
            width,
            rows,
            (reciprocals, task.signs, task.limits),
            task.findings,
        )
