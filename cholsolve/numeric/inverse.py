"""The entries of A^-1 on the pattern of L, by the recurrences of Takahashi, Fagan and Chen (1973).

From the root down, for a panel J with the rows R below it, at about twice a factorization's flops:

    Z[R, J] = -Z[R, R] L[R, J] L[J, J]^-1
    Z[J, J] = (L[J, J]^-H - Z[R, J]^H L[R, J]) L[J, J]^-1

For W S W^H the first term of the last line is also divided by S, and the result is turned back by the panel's pivots.
With two halves, Z has a second for its adjoint, and each adjoint above is taken from the other half.
"""

from typing import NamedTuple

import numpy as np

from cholsolve.kernels.blas import ADJOINT, PLAIN, TRANSPOSED, Blas, View, clear, gemm, moved, trsm, view
from cholsolve.kernels.routines import ABSENT, UNREAD, pivots_of, solve_routines
from cholsolve.kernels.symmetric_pivots import AFTER_BACKWARD
from cholsolve.numeric.panel import panel_view
from cholsolve.records import COMPLEX_SYMMETRIC, NONE, Floats, Ints, Layout, Pivoting, Record, Schedule, Subtrees, Table
from cholsolve.runtime.atomics import atomic_add, wait_until
from cholsolve.runtime.jit import as_int64, inlined, kernel
from cholsolve.runtime.libraries import Library
from cholsolve.runtime.pointers import at as pointer_at
from cholsolve.runtime.pointers import call_routine, copy_numbers
from cholsolve.runtime.threads import KERNELS_OWN, claim_task, finish_task, new_counters, run_with_helpers
from cholsolve.symbolic.layout import diagonal_of, laid_out, storage_size

STRIP = 128  # the columns of Z[R, R] that are gathered at once, unless a single update has more
ENTRIES_PER_THREAD = 200_000
NUMERATORS = 0
NEGATED = 1
RECTANGLE = 3
STRIPS = 4


class Arrays(NamedTuple):
    factor: Floats
    factor_panels: Table
    inverse: Floats  # in rectangles, for BLAS
    entries: Floats  # the result, on A's lower triangle, and then any second half's
    pivoting: Pivoting
    pivot_unknowns: int  # ABSENT for a definite factor
    mirror: int  # ADJOINT or TRANSPOSED


def inverse_entries(
    schedule: Schedule, storage: Floats, pivoting: Pivoting, product: int, library: Library, threads: int
) -> Floats:
    layout, count, limit = schedule.layout, len(schedule.subtrees.subtrees), library.limit()
    layout = layout._replace(panels=laid_out(layout.panels, 0))
    mirror = TRANSPOSED if product == COMPLEX_SYMMETRIC else ADJOINT
    pivots = pivoting, solve_routines(storage.dtype, 1, product).pivots, mirror
    arrays = Arrays(
        storage,
        schedule.layout.panels,
        np.empty(pivoting.upper + storage_size(layout.panels), storage.dtype),
        np.empty(len(layout.drops) * (2 if pivoting.upper else 1), storage.dtype),
        *pivots,
    )
    threads = library.admit(max(min(threads, (count + 1) // 2, len(storage) // ENTRIES_PER_THREAD), 1))
    room = max(STRIP, int(layout.panels["width"].max(initial=0))) * int(layout.panels["height"].max(initial=0))
    blas = Blas(*library.routines(storage.dtype))

    counters = new_counters(count)

    def work() -> None:
        _invert_subtrees(counters, layout, schedule.subtrees, arrays, blas, np.empty((STRIPS + 2, room), storage.dtype))

    def help_out() -> None:
        limit.adopt_thread()
        work()

    limit.run(1, lambda: run_with_helpers(threads, count, counters, work, help_out))
    return arrays.entries


@kernel
def _invert_subtrees(
    counters: Ints, layout: Layout, cut: Subtrees, arrays: Arrays, blas: Blas, scratch: Floats
) -> None:
    while True:
        ticket = claim_task(counters, len(cut.subtrees))
        if ticket == NONE:
            return
        index = len(cut.subtrees) - 1 - ticket
        subtree = cut.subtrees[index]
        if subtree.parent != NONE:
            wait_until(counters, KERNELS_OWN + subtree.parent, 1)
        for at in range(subtree.end - 1, subtree.first - 1, -1):
            panel = layout.panels[cut.panels[at]]
            factor = _as_rectangle(arrays, arrays.factor_panels[cut.panels[at]], scratch[RECTANGLE])
            _invert_panel(layout, arrays, blas, panel, factor, scratch)
            for half in range(1 + (arrays.pivoting.upper != 0)):
                diagonal = half * arrays.pivoting.upper + panel.offset
                entries = arrays.entries[half * len(layout.drops) :]
                for entry in range(panel.first_entry, panel.end_entry):
                    diagonal += (panel.stride + 1) * (layout.drops[entry] == 0 and entry > panel.first_entry)
                    entries[entry] = arrays.inverse[diagonal + layout.drops[entry]]
        atomic_add(counters, KERNELS_OWN + index, 1)
        finish_task(counters)


@inlined
def _as_rectangle(arrays: Arrays, panel: Record, room: Floats) -> View:
    if not panel.taper:
        return panel_view(arrays.factor, panel)
    for j in range(panel.width):
        column = pointer_at(arrays.factor, diagonal_of(panel, j))
        copy_numbers(pointer_at(room, j * (panel.height + 1)), column, as_int64(panel.height - j))
    return view(room, 0, panel.height)


@inlined
def _invert_panel(layout: Layout, arrays: Arrays, blas: Blas, panel: Record, own: View, scratch: Floats) -> None:
    """`own` is the factor's panel."""
    width, height, upper = as_int64(panel.width), as_int64(panel.height), arrays.pivoting.upper
    below, halves, numerators = height - width, 1 + (upper != 0), scratch[NUMERATORS]
    top, bottom = view(numerators, 0, height), view(numerators, width, height)
    for half in range(halves):
        factor, negated = moved(own, half * upper, 0), scratch[NEGATED + half]
        clear(negated, 0, width * width)
        for j in range(width):
            negated[j * (width + 1)] = -1
        trsm(blas, PLAIN, width, width, factor, view(negated, 0, width))
        if below > 0:
            clear(numerators, 0, height * width)
            _subtract_ancestors(layout, arrays, blas, panel, half, (moved(factor, width, 0), bottom), scratch)
            result = moved(panel_view(arrays.inverse[half * upper :], panel), width, 0)
            gemm(blas, (PLAIN, PLAIN), (below, width, width), bottom, view(negated, 0, width), result, 0.0)
    for half in range(halves):
        other, has_signs = halves - 1 - half, arrays.pivot_unknowns != ABSENT and not upper
        for j in range(width):
            sign = arrays.pivoting.signs[panel.first_column + j].conjugate() if has_signs else 1
            for i in range(width):
                numerators[i + j * height] = -_mirrored(arrays, scratch[NEGATED + other, j + i * width]) * sign
        if below > 0:
            left = panel_view(arrays.inverse[other * upper :], panel)
            right = moved(own, half * upper, 0)
            gemm(
                blas,
                (arrays.mirror, PLAIN),
                (width, width, below),
                moved(left, width, 0),
                moved(right, width, 0),
                top,
                1.0,
            )
        result = panel_view(arrays.inverse[half * upper :], panel)
        gemm(blas, (PLAIN, PLAIN), (width, width, width), top, view(scratch[NEGATED + half], 0, width), result, 0.0)
    for half in range(0 if arrays.pivot_unknowns == ABSENT else halves):
        _turn_back(arrays, panel, half)


@inlined
def _mirrored(arrays: Arrays, number: complex) -> complex:
    return number.conjugate() if arrays.mirror == ADJOINT else number


@inlined
def _turn_back(arrays: Arrays, panel: Record, half: int) -> None:
    """Multiply the panel by Q^H from the right, and its diagonal block by Q from the left."""
    inverse = arrays.inverse[half * arrays.pivoting.upper + panel.offset :]
    width = as_int64(panel.width)
    stride = as_int64(panel.stride)
    pivots = pivots_of(arrays.pivoting, panel.first_column) + (as_int64(AFTER_BACKWARD),)
    for turn in range(2):
        for place in range(width * stride):
            inverse[place] = _mirrored(arrays, inverse[place])
        if turn == 0:
            call_routine(arrays.pivot_unknowns, (pointer_at(inverse, 0), stride, width) + pivots + (half, UNREAD))
    for j in range(width):
        call_routine(
            arrays.pivot_unknowns, (pointer_at(inverse, j * stride), as_int64(1), width) + pivots + (1 - half, UNREAD)
        )


@inlined
def _subtract_ancestors(
    layout: Layout, arrays: Arrays, blas: Blas, panel: Record, half: int, views: tuple[View, View], scratch: Floats
) -> None:
    """result -= Z[R, R] L[R, J], gathering Z[R, R] from the panels that J updates, a strip of columns at a time."""
    width, at, upper = as_int64(panel.width), panel.first_update + 0, arrays.pivoting.upper
    factor, result = views
    strip = scratch[STRIPS]
    other = scratch[STRIPS + (upper != 0)]
    while at < panel.end_update:
        skipped, columns = layout.updates[at].first_row - width, 0
        rows = panel.height - width - skipped
        while at < panel.end_update and (columns == 0 or columns + layout.updates[at].columns <= STRIP):
            for side in range(1 + (upper != 0)):
                inverse, room = arrays.inverse[(half ^ side) * upper :], scratch[STRIPS + side]
                _gather_columns(layout, inverse, layout.updates[at], room[columns * (rows + 1) :], rows)
            columns, at = columns + layout.updates[at].columns, at + 1
        for j in range(columns):
            for i in range(j):
                strip[np.uint64(i + j * rows)] = _mirrored(arrays, other[np.uint64(j + i * rows)])
        mine, target = moved(factor, skipped, 0), moved(result, skipped, 0)
        gemm(blas, (PLAIN, PLAIN), (rows, width, columns), view(strip, 0, rows), mine, target, 1.0)
        if columns < rows:
            sizes = (columns, width, rows - columns)
            gemm(blas, (arrays.mirror, PLAIN), sizes, view(other, columns, rows), moved(mine, columns, 0), target, 1.0)


@inlined
def _gather_columns(layout: Layout, inverse: Floats, update: Record, strip: Floats, stride: int) -> None:
    target, relind = layout.panels[update.target], layout.relind[update.relind :]
    last, rows = target.height - 1, layout.panels[update.source].height - update.first_row
    for j in range(update.columns):
        bottom = target.offset + (last - relind[j]) * target.stride + last
        for i in range(np.uint64(j), np.uint64(rows)):
            strip[np.uint64(j * stride) + i] = inverse[np.uint64(bottom - relind[i])]
