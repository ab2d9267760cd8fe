"""What every method does to a single panel: load it from A, and finish it by cdiv."""

import numpy as np

from cholsolve.kernels.blas import ADJOINT, View, clear, moved, potrf, trsm
from cholsolve.kernels.routines import ABSENT, DenseRoutines, tile_cdiv
from cholsolve.records import NONE, Floats, Index, Ints, Layout, Operands, Record
from cholsolve.runtime.atomics import atomic_min
from cholsolve.runtime.jit import as_int64, inlined, subroutine
from cholsolve.runtime.pointers import at, prefetch
from cholsolve.runtime.threads import FAILED, WEAK
from cholsolve.symbolic.layout import diagonal_of, size_of

AHEAD = np.uint64(64)  # entries; the next panel's rows of A arrive while this one is factored
PREFETCHED = 1024  # numbers at the start of a panel; a longer stream is followed by the processor itself


@inlined
def panel_view(storage: Floats, panel: Record) -> View:
    return View(at(storage, panel.offset), as_int64(panel.stride), as_int64(panel.taper))


@inlined
def halves_of(operands: Operands) -> int:
    return 1 + (operands.pivoting.upper != 0)


@inlined
def load(layout: Layout, operands: Operands, panel: Record) -> None:
    """Set a panel to its part of A + shift I."""
    first, end = np.uint64(panel.first_entry), np.uint64(panel.end_entry)
    if len(operands.pivoting.scale):
        for half in range(halves_of(operands)):
            clear(operands.storage, half * operands.pivoting.upper + panel.offset, size_of(panel))
        _load_scaled(layout, operands, panel, as_int64(0), as_int64(panel.height))
    elif operands.is_preloaded:
        _add_entries(layout, operands, panel, as_int64(0), as_int64(panel.height))
    else:
        clear(operands.storage, panel.offset, size_of(panel))
        step, taper = panel.stride + 1, as_int64(panel.taper)
        diagonal = panel.offset - step
        ahead = min(AHEAD, np.uint64(len(layout.sources)) - end)
        for entry in range(first, end):
            prefetch(operands.values, layout.sources[entry + ahead])
            operands.entries[entry] = value = _entry_value(layout, operands, entry)
            is_next = layout.drops[entry] == 0  # a loop for each column would end in a mispredicted branch
            diagonal, step = diagonal + is_next * step, step - is_next * taper
            operands.storage[np.uint64(diagonal + layout.drops[entry])] = value
    _add_shift(operands, panel)


@inlined
def prefetch_loads(layout: Layout, operands: Operands, source: int) -> None:
    """Ask for the memory of the first few panels that `source` will be the first to touch."""
    panel = layout.panels[source]
    for _ in range(3):
        if panel.first_source != source or panel.parent == NONE:
            return
        for line in range(0, min(size_of(panel), PREFETCHED), 8):
            prefetch(operands.storage, panel.offset + line)
        panel = layout.panels[panel.parent]


@inlined
def load_slab(layout: Layout, operands: Operands, panel: Record, first_row: int, end_row: int) -> None:
    """`load` for some rows only."""
    for j in range(0 if operands.is_preloaded else panel.width):
        for half in range(halves_of(operands)):
            top, first = half * operands.pivoting.upper + diagonal_of(panel, j) - j, max(first_row, j * panel.taper)
            clear(operands.storage, top + first, end_row - first)
    if len(operands.pivoting.scale):
        _load_scaled(layout, operands, panel, as_int64(first_row), as_int64(end_row))
        return
    _add_entries(layout, operands, panel, as_int64(first_row), as_int64(end_row))
    if first_row == 0:
        _add_shift(operands, panel)


@subroutine
def _load_scaled(layout: Layout, operands: Operands, panel: Record, first_row: int, end_row: int) -> None:
    pivoting, scale, last = operands.pivoting, operands.pivoting.scale, np.uint64(len(layout.sources) - 1)
    for j in range(panel.width):
        column, diagonal = panel.first_column + j, diagonal_of(panel, j)
        for entry in range(np.uint64(layout.diagonal[column]), np.uint64(layout.diagonal[column + 1])):
            prefetch(operands.values, layout.sources[min(entry + AHEAD, last)])
            if first_row <= j + layout.drops[entry] < end_row:
                value = _entry_value(layout, operands, entry)
                row = np.uint64(layout.rows[np.uint64(panel.row_start + j + layout.drops[entry])])
                place = diagonal + layout.drops[entry]
                operands.storage[np.uint64(pivoting.upper + place)] = value * scale[row] * pivoting.row_scale[column]
                if pivoting.upper:
                    value = operands.values[np.uint64(pivoting.mirrors[entry])]
                    operands.storage[np.uint64(place)] = value * pivoting.row_scale[row] * scale[column]
                if len(operands.entries):
                    operands.entries[entry] = value


@inlined
def first_change(layout: Layout, operands: Operands, start: int) -> int:
    """The first entry of A from `start` on that differs from what was last loaded, or else the end."""
    end = np.uint64(len(layout.sources))
    for entry in range(np.uint64(start), end):
        prefetch(operands.values, layout.sources[min(entry + AHEAD, end - np.uint64(1))])
        if _entry_value(layout, operands, entry) != operands.entries[entry]:
            return as_int64(entry)
    return as_int64(end)


@inlined
def _entry_value(layout: Layout, operands: Operands, entry: Index) -> complex:
    value = operands.values[np.uint64(layout.sources[entry])]
    return value.conjugate() if operands.conjugate else value


@inlined
def _add_entries(layout: Layout, operands: Operands, panel: Record, first_row: int, end_row: int) -> None:
    for j in range(panel.width):
        column, diagonal = panel.first_column + j, diagonal_of(panel, j)
        for entry in range(np.uint64(layout.diagonal[column]), np.uint64(layout.diagonal[column + 1])):
            if first_row <= j + layout.drops[entry] < end_row:
                operands.entries[entry] = value = _entry_value(layout, operands, entry)
                operands.storage[np.uint64(diagonal + layout.drops[entry])] += value


@inlined
def _add_shift(operands: Operands, panel: Record) -> None:
    if operands.shift != 0:
        for j in range(panel.width):
            operands.storage[diagonal_of(panel, j)] += operands.shift


@inlined
def cdiv(operands: Operands, routines: DenseRoutines, panel: Record, first_row: int, end_row: int) -> None:
    """L[J, J] = chol(A[J, J]) if the rows start at 0, then L[I, J] = A[I, J] L[J, J]^-H for the rows I below.

    A failed pivot leaves a reciprocal that is not a positive number.
    """
    storage, matrix = operands.storage, panel_view(operands.storage, panel)
    if routines.cdiv_tiles == ABSENT:
        if first_row == 0:
            failed = potrf(routines.blas, panel.width, matrix)
            for j in range(panel.width):
                pivot = storage[diagonal_of(panel, j)].real
                operands.reciprocals[panel.first_column + j] = np.nan if j == failed else 1 / pivot
        below = max(first_row, panel.width)
        if below < end_row:
            trsm(routines.blas, ADJOINT, end_row - below, panel.width, matrix, moved(matrix, below, 0))
    else:
        tile_cdiv(
            routines,
            matrix,
            (operands.pivoting.upper, as_int64(panel.width), first_row, end_row),
            operands.reciprocals,
            operands.pivoting,
            panel.first_column,
        )


@inlined
def check_pivots(counters: Ints, layout: Layout, operands: Operands, first_column: int, end_column: int) -> None:
    """Report the first pivot that failed, and the first that has fallen below its floor."""
    for column in range(np.uint64(first_column), np.uint64(end_column)):
        check_pivot(counters, operands, column, layout.diagonal[column])


@inlined
def check_pivot(counters: Ints, operands: Operands, column: Index, diagonal_entry: int) -> None:
    reciprocal = np.float64(operands.reciprocals[column].real)
    diagonal = 1.0 if operands.is_inexact else operands.entries[np.uint64(diagonal_entry)].real + operands.shift
    if not 0 < (diagonal * reciprocal) * (reciprocal * operands.floors[column]) < 1:
        atomic_min(counters, WEAK if 0 < reciprocal < np.inf else FAILED, np.int64(column))
