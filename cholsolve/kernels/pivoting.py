"""cdiv with symmetric pivoting, for indefinite matrices that are scaled to entries of about 1.

Pivots are 1x1 or 2x2, chosen within the panel by bounded Bunch-Kaufman (Ashcraft, Grimes and Lewis, 1998). A 2x2 pivot
has a small diagonal beside a large entry. Rotating its two unknowns by 45 degrees puts that entry on the diagonal, and
it is then two ordinary pivots. So a choice of pivots is a unitary Q, made of swaps and then rotations, and the tiles
factor Q^H A Q without any pivoting. Other panels never see Q: only the solves apply it again.

The Q of the last step usually serves again. We try it first, and search only if the columns of W then grow, since the
error in A is about eps |W| |W|^H. Growth that no pivot within the panel can avoid is flagged. The caller then moves
those columns up the tree, as in the a posteriori pivoting of Duff, Hogg and Lopez (2020).
"""

import numpy as np

from cholsolve.records import COMPLEX_SYMMETRIC
from cholsolve.runtime.jit import FixedForm, IndexPointer, as_int64, inlined, routine
from cholsolve.runtime.pointers import Pointer, at, call_routine, copy_numbers, fill_zero, scalar_like

THRESHOLD = 0.25  # a 1x1 pivot is at least this share of the largest entry in its column of the diagonal block
# Limits on |W_ij|^2, beyond which a column is large, and too large to use.
DOUBLE_LIMITS, SINGLE_LIMITS = (100.0, 1e6), (30.0, 1e3)
LARGEST_MULTIPLE = 20.0  # of its own pivot; a column within that is as good as any, whatever its size
ROOT_HALF = 0.5**0.5

Block = tuple[Pointer, int, int]  # a panel, its stride, and whether it is conjugated above the diagonal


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
    growth: IndexPointer,
    backup: Pointer,
    cdiv_tiles: int,
    form: FixedForm,
) -> None:
    """Finish a panel's rows. Only the task that has the diagonal block chooses pivots."""
    block, rows = (panel, stride, as_int64(form != COMPLEX_SYMMETRIC)), (first_row, end_row)
    is_single = scalar_like(panel, 1 + 1e-10) == 1
    large, unusable = SINGLE_LIMITS if is_single else DOUBLE_LIMITS
    if first_row == 0:
        _copy(backup, end_row, panel, stride, (end_row, width))
    for attempt in range(2):
        _transform(block, width, rows, swaps, turns)
        call_routine(cdiv_tiles, (panel, stride, width, first_row, end_row, reciprocals, signs, as_int64(form)))
        if not _has_grown(block, width, rows, reciprocals, large):
            return
        if first_row > 0 or attempt > 0 or width == 1:
            break
        _copy(panel, stride, backup, end_row, (end_row, width))
        _choose_pivots((backup, end_row, block[2]), width, swaps, turns)

    for j in range(width):
        column = at(panel, j * stride)
        if _exceeds(column, max(first_row, j), end_row, reciprocals[j].real, large):
            growth[2 * j] = 1
        if _exceeds(column, max(first_row, j), end_row, reciprocals[j].real, unusable):
            # It will be eliminated later, so the panels above should now be judged without it.
            growth[2 * j + 1] = 1
            fill_zero(at(column, max(first_row, width)), end_row - max(first_row, width))


@inlined
def _copy(target: Pointer, target_stride: int, source: Pointer, source_stride: int, shape: tuple[int, int]) -> None:
    rows, columns = shape
    if target_stride == source_stride:
        rows, columns = rows * columns, 1
    for j in range(columns):
        copy_numbers(at(target, j * target_stride), at(source, j * source_stride), rows)


@inlined
def _square(number: complex) -> float:
    return number.real * number.real + number.imag * number.imag


@inlined
def _count_above(numbers: Pointer, first: int, end: int, limit: float) -> int:
    count, bound = 0, scalar_like(numbers, limit).real
    for i in range(first, end):
        count += not _square(numbers[i]) <= bound
    return count


@inlined
def _exceeds(column: Pointer, first: int, end: int, reciprocal: float, limit: float) -> bool:
    return _count_above(column, first, end, max(limit, LARGEST_MULTIPLE / (reciprocal * reciprocal))) > 0


@inlined
def _has_grown(block: Block, width: int, rows: tuple[int, int], reciprocals: Pointer, limit: float) -> bool:
    panel, stride, _ = block
    # One pass over a whole panel is quicker than one for each column, though it also meets the junk above the diagonal.
    if rows[1] - rows[0] == stride and _count_above(panel, as_int64(0), width * stride, limit) == 0:
        return False
    j = 0
    while j < width and not _exceeds(at(panel, j * stride), max(rows[0], j), rows[1], reciprocals[j].real, limit):
        j += 1
    return j < width


@inlined
def _transform(block: Block, width: int, rows: tuple[int, int], swaps: Pointer, turns: Pointer) -> None:
    """Apply Q to the columns, and to the rows of the diagonal block if it is among these rows."""
    for j in range(width):
        if swaps[j]:
            _swap(block, j, j + swaps[j], rows)
    for j in range(width):
        if turns[j] != 0:
            _rotate(block, j, turns[j], rows)


@inlined
def _mirrored(block: Block, number: complex) -> complex:
    return number.conjugate() if block[2] else number


@inlined
def _swap(block: Block, i: int, j: int, rows: tuple[int, int]) -> None:
    """Exchange the unknowns i < j, in a matrix of which only the lower triangle is stored."""
    panel, stride, _ = block
    left, right = at(panel, i * stride), at(panel, j * stride)
    for row in range(max(rows[0], j + 1), rows[1]):
        left[row], right[row] = right[row], left[row]
    if rows[0] == 0:
        left[i], left[j], right[j] = right[j], _mirrored(block, left[j]), left[i]
        for k in range(i):
            column = at(panel, k * stride)
            column[i], column[j] = column[j], column[i]
        for k in range(i + 1, j):
            left[k], panel[j + k * stride] = _mirrored(block, panel[j + k * stride]), _mirrored(block, left[k])


@inlined
def _rotate(block: Block, j: int, turn: complex, rows: tuple[int, int]) -> None:
    """Replace the unknowns j and j + 1 by their sum and difference, with Q = [[1, 1], [turn, -turn]] / sqrt(2)."""
    panel, stride, _ = block
    left, right, half = at(panel, j * stride), at(panel, (j + 1) * stride), scalar_like(panel, ROOT_HALF).real
    for row in range(max(rows[0], j + 2), rows[1]):
        left[row], right[row] = half * (left[row] + turn * right[row]), half * (left[row] - turn * right[row])
    if rows[0] == 0:
        for k in range(j):
            column = at(panel, k * stride)
            upper, lower = column[j], turn.conjugate() * column[j + 1]
            column[j], column[j + 1] = half * (upper + lower), half * (upper - lower)
        a, c, below, above = left[j], right[j + 1], turn.conjugate() * left[j + 1], turn * _mirrored(block, left[j + 1])
        left[j], right[j + 1] = (a + c + below + above) / 2, (a + c - below - above) / 2
        left[j + 1] = (a - c + above - below) / 2


@inlined
def _choose_pivots(block: Block, width: int, swaps: Pointer, turns: Pointer) -> None:
    """Find Q by factoring a copy of the diagonal block, in width^3 / 3 flops. Small pivots come last."""
    panel, stride, _ = block
    rows = (as_int64(0), width)
    for k in range(width):
        if k == 0 or turns[k - 1] == 0:
            first, second = _next_pivot(block, k, width)
            swaps[k], turns[k] = first - k, 0
            if first != k:
                _swap(block, k, first, rows)
            if second != first:
                swaps[k + 1], turns[k + 1] = second - k - 1, 0
                if second != k + 1:
                    _swap(block, k + 1, second, rows)
                turns[k] = _turn_for(block, k)
                _rotate(block, k, turns[k], rows)
        column = at(panel, k * stride)
        for j in range(k + 1, width if _square(column[k]) > 0 else 0):
            target, multiplier = at(panel, j * stride), _mirrored(block, column[j]) / column[k]
            for i in range(j, width):
                target[i] -= column[i] * multiplier


@inlined
def _next_pivot(block: Block, k: int, width: int) -> tuple[int, int]:
    """The two columns, in order, of a 2x2 pivot among those from k on, or the same column twice for a 1x1 pivot."""
    panel, stride, _ = block
    column = k
    for j in range(k + 1, width):
        if _square(panel[j * (stride + 1)]) > _square(panel[column * (stride + 1)]):
            column = j
    if _square(panel[k * (stride + 1)]) >= THRESHOLD**2 * _square(panel[column * (stride + 1)]):
        column = k  # no swap is cheapest
    previous, coupling = column, -1.0
    while True:  # the couplings rise along this walk, so it ends
        partner, largest = column, 0.0
        for i in range(k, width):
            entry = _square(panel[max(i, column) + min(i, column) * stride])
            if i != column and entry > largest:
                partner, largest = i, np.float64(entry)
        if not _square(panel[column * (stride + 1)]) < THRESHOLD**2 * largest:
            return column, column
        if largest <= coupling:
            return min(previous, column), max(previous, column)
        previous, column, coupling = column, partner, largest


@inlined
def _turn_for(block: Block, k: int) -> complex:
    """The phase for which the rotated pair's first diagonal entry is at least as large as their coupling."""
    panel, stride, is_hermitian = block
    coupling, trace = panel[k * (stride + 1) + 1], panel[k * (stride + 1)] + panel[(k + 1) * (stride + 1)]
    phase = scalar_like(panel, coupling / abs(coupling) if is_hermitian else 1.0)
    return -phase if (trace * coupling.conjugate() * phase).real < 0 else phase


@routine
def pivot_unknowns(
    x: Pointer,
    breadth: int,
    width: int,
    swaps: IndexPointer,
    turns: Pointer,
    signs: Pointer,
    stage: int,
    form: FixedForm,
) -> None:
    """A solve's work on one panel's unknowns, of which `x` holds `breadth` numbers each.

    Stage 0 applies Q^H before the solve with W, stage 1 divides by S after it, and stage 2 applies Q after the solve
    with W^H. For a complex symmetric matrix stage 1 also conjugates, so that W^H serves for W^T. Q is then real.
    """
    if stage == 1:
        for j in range(width):
            for i in range(j * breadth, (j + 1) * breadth):
                x[i] = x[i].conjugate() * signs[j] if form == COMPLEX_SYMMETRIC else x[i] * signs[j].real
        return
    for step in range(2 * width):
        position = step if stage == 0 else 2 * width - 1 - step
        j = position if position < width else position - width
        if position < width and swaps[j]:
            for i in range(j * breadth, (j + 1) * breadth):
                x[i], x[i + swaps[j] * breadth] = x[i + swaps[j] * breadth], x[i]
        elif position >= width and turns[j] != 0:
            for i in range(j * breadth, (j + 1) * breadth):
                upper, lower = x[i], x[i + breadth] * turns[j].conjugate() if stage == 0 else x[i + breadth]
                x[i], lower = ROOT_HALF * (upper + lower), ROOT_HALF * (upper - lower)
                x[i + breadth] = lower if stage == 0 else lower * turns[j]
