"""Choosing and applying the pivots of one panel of a symmetric matrix.

Pivots are 1x1 or 2x2, chosen by bounded Bunch-Kaufman (Ashcraft, Grimes and Lewis, 1998). A 2x2 pivot has a small
diagonal beside a large entry. Rotating its two unknowns by 45 degrees puts that entry on the diagonal, and it is then
two ordinary pivots. So a choice of pivots is a unitary Q, made of swaps and then rotations, and the tiles factor
Q^H A Q without any pivoting. Other panels never see Q: only the solves apply it again.
"""

import numpy as np

from cholsolve.kernels.pivot_rules import largest_square, null_pivot, square
from cholsolve.records import COMPLEX_SYMMETRIC, NONE
from cholsolve.runtime.jit import FixedForm, IndexPointer, as_int64, inlined, routine
from cholsolve.runtime.pointers import Pointer, at, scalar_like

THRESHOLD = 0.25  # a 1x1 pivot is at least this share of the largest entry in its column of the diagonal block
ROOT_HALF = 0.5**0.5
BEFORE_FORWARD, AFTER_FORWARD, AFTER_BACKWARD = range(3)  # the stages of a solve

Block = tuple[Pointer, int, int]  # a panel, its stride, and whether it is conjugated above the diagonal


@inlined
def transform(block: Block, width: int, rows: tuple[int, int], swaps: Pointer, turns: Pointer) -> None:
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
def choose_pivots(
    block: Block, shape: tuple[int, int], limit: float, swaps: Pointer, turns: Pointer, is_refused: Pointer
) -> int:
    """Find Q by factoring some rows of a copy of the panel. Returns the number of columns that found a pivot.

    Small pivots come last, and after them the columns that found none, which are left as the others have updated them.
    """
    (panel, stride, _), (height, width), k, last_try = block, shape, 0, 0
    for j in range(width):
        swaps[j], turns[j], is_refused[j] = 0, 0, 0
    while k < width:
        first, second = _next_pivot(block, k, width, is_refused)
        if first == NONE:
            if k == last_try:
                break
            for j in range(k, width):  # the pivots since the last try may have made them good
                is_refused[j], last_try = 0, k
            continue
        refused = _refused_column(block, (first, second), k, height, limit)
        if refused != NONE:
            is_refused[refused] = 1
            continue
        for place in range(k, k + 1 + (second != first)):
            chosen = first if place == k else second
            swaps[place], is_refused[chosen] = chosen - place, is_refused[place]
            if chosen != place:
                _swap(block, place, chosen, (as_int64(0), height))
        if second != first:
            turns[k] = _turn_for(block, k)
            _rotate(block, k, turns[k], (as_int64(0), height))
        for _ in range(1 + (second != first)):
            column, k = at(panel, k * stride), k + 1
            for j in range(k, width if square(column[k - 1]) >= null_pivot(panel) ** 2 else 0):
                target, multiplier = at(panel, j * stride), _mirrored(block, column[j]) / column[k - 1]
                for i in range(j, height if multiplier != 0 else 0):
                    target[i] -= column[i] * multiplier
    return k


@inlined
def _entry_square(block: Block, i: int, j: int) -> float:
    return square(block[0][max(i, j) + min(i, j) * block[1]])


@inlined
def _next_pivot(block: Block, k: int, width: int, is_refused: Pointer) -> tuple[int, int]:
    """The two columns, in order, of a 2x2 pivot among those from k on, or the same column twice for a 1x1 pivot."""
    first, column = NONE, NONE
    for j in range(k, width):
        if not is_refused[j]:
            first = j if first == NONE else first
            column = (
                j if column == NONE or _entry_square(block, j, j) > _entry_square(block, column, column) else column
            )
    if first == NONE:
        return first, first
    if _entry_square(block, first, first) >= THRESHOLD**2 * _entry_square(block, column, column):
        column = first  # no swap is cheapest
    previous, coupling, noise = column, -1.0, null_pivot(block[0]) ** 2 / THRESHOLD**2
    while True:  # the couplings rise along this walk, so it ends
        partner, largest = column, 0.0
        for i in range(k, width):
            if i != column and not is_refused[i] and _entry_square(block, i, column) > largest:
                partner, largest = i, _entry_square(block, i, column)
        if largest <= noise or not _entry_square(block, column, column) < THRESHOLD**2 * largest:
            return column, column
        if largest <= coupling:
            return min(previous, column), max(previous, column)
        previous, column, coupling = column, partner, largest


@inlined
def _refused_column(block: Block, pair: tuple[int, int], k: int, height: int, limit: float) -> int:
    """NONE if the rest of the rows allow this pivot, and otherwise the one of its columns that is to blame."""
    (first, second), worst, largest = pair, pair[0], 0.0
    for side in range(1 + (second != first)):
        column = second if side else first
        for i in range(k, height):
            if i != first and i != second and _entry_square(block, i, column) > largest:
                worst, largest = column, _entry_square(block, i, column)
    pivot = np.sqrt(_entry_square(block, first, second))
    if second != first:  # both rotated pivots are at least this large, and both columns at most
        pivot, largest = (1 - THRESHOLD) * pivot, 3 * largest
    growth = largest if pivot < null_pivot(block[0]) else largest / pivot
    return worst if growth > largest_square(block[0], pivot, limit) else NONE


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
    row_swaps: IndexPointer,
    turns: Pointer,
    signs: Pointer,
    stage: int,
    is_upper: int,
    form: FixedForm,
) -> None:
    """A solve's work on one panel's unknowns, of which `x` holds `breadth` numbers each.

    The stages apply Q^H, divide by S, and apply Q. For a complex symmetric matrix the second also conjugates, so that
    W^H serves for W^T. Q is then real.
    """
    if stage == AFTER_FORWARD:
        for j in range(width):
            for i in range(j * breadth, (j + 1) * breadth):
                x[i] = x[i].conjugate() * signs[j] if form == COMPLEX_SYMMETRIC else x[i] * signs[j].real
        return
    for step in range(2 * width):
        position = step if stage == BEFORE_FORWARD else 2 * width - 1 - step
        j = position if position < width else position - width
        if position < width and swaps[j]:
            for i in range(j * breadth, (j + 1) * breadth):
                x[i], x[i + swaps[j] * breadth] = x[i + swaps[j] * breadth], x[i]
        elif position >= width and turns[j] != 0:
            for i in range(j * breadth, (j + 1) * breadth):
                upper = x[i]
                lower = x[i + breadth] * turns[j].conjugate() if stage == BEFORE_FORWARD else x[i + breadth]
                x[i], lower = ROOT_HALF * (upper + lower), ROOT_HALF * (upper - lower)
                x[i + breadth] = lower if stage == BEFORE_FORWARD else lower * turns[j]
