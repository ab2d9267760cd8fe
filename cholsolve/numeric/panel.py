"""What every method does to a single panel: load it from A, and finish it by cdiv."""

import numpy as np

from cholsolve.kernels.blas import ADJOINT, View, clear, moved, potrf, trsm, view
from cholsolve.kernels.routines import ABSENT, Dense, tile_cdiv
from cholsolve.records import NONE, Floats, Index, Ints, Layout, Numbers, Record
from cholsolve.runtime.atomics import atomic_min
from cholsolve.runtime.jit import inlined, wide
from cholsolve.runtime.pointers import prefetch
from cholsolve.runtime.threads import FAILED, WEAK

AHEAD = np.uint64(64)  # entries; the next panel's rows of A arrive while this one is factored
PREFETCHED = 1024  # numbers at the start of a panel; a longer stream is followed by the processor itself


@inlined
def panel_view(storage: Floats, panel: Record) -> View:
    return view(storage, panel.offset, panel.stride)


@inlined
def load(layout: Layout, numbers: Numbers, panel: Record) -> None:
    """Set a panel to its part of A + shift I."""
    first, end = np.uint64(panel.first_entry), np.uint64(panel.end_entry)
    if numbers.is_preloaded:
        for entry in range(first, end):
            _copy_entry(layout, numbers, panel, entry)
    else:
        clear(numbers.storage, panel.offset, np.int64(panel.stride) * panel.width)
        ahead = min(AHEAD, np.uint64(len(layout.sources)) - end)
        for entry in range(first, end):
            prefetch(numbers.values, layout.sources[entry + ahead])
            numbers.entries[entry] = value = _entry_value(layout, numbers, entry)
            numbers.storage[np.uint64(panel.offset + layout.places[entry])] = value
    _add_shift(numbers, panel)


@inlined
def prefetch_loads(layout: Layout, numbers: Numbers, source: int) -> None:
    """Ask for the memory of the first few panels that `source` will be the first to touch."""
    panel = layout.panels[source]
    for _ in range(3):
        if panel.first_source != source or panel.parent == NONE:
            return
        for line in range(0, min(panel.stride * panel.width, PREFETCHED), 8):
            prefetch(numbers.storage, panel.offset + line)
        panel = layout.panels[panel.parent]


@inlined
def load_slab(layout: Layout, numbers: Numbers, panel: Record, first_row: int, end_row: int) -> None:
    """`load` for some rows only."""
    for j in range(panel.width):
        top = j * panel.stride
        if not numbers.is_preloaded:
            clear(numbers.storage, panel.offset + top + first_row, end_row - first_row)
        for entry in range(layout.diagonal[panel.first_column + j], layout.diagonal[panel.first_column + j + 1]):
            if first_row <= layout.places[entry] - top < end_row:
                _copy_entry(layout, numbers, panel, np.uint64(entry))
    if first_row == 0:
        _add_shift(numbers, panel)


@inlined
def first_change(layout: Layout, numbers: Numbers, start: int) -> int:
    """The first entry of A from `start` on that differs from what was last loaded, or else the end."""
    end = np.uint64(len(layout.sources))
    for entry in range(np.uint64(start), end):
        prefetch(numbers.values, layout.sources[min(entry + AHEAD, end - np.uint64(1))])
        if _entry_value(layout, numbers, entry) != numbers.entries[entry]:
            return wide(entry)
    return wide(end)


@inlined
def _entry_value(layout: Layout, numbers: Numbers, entry: Index) -> complex:
    value = numbers.values[np.uint64(layout.sources[entry])]
    return value.conjugate() if numbers.conjugate else value


@inlined
def _copy_entry(layout: Layout, numbers: Numbers, panel: Record, entry: Index) -> None:
    numbers.entries[entry] = value = _entry_value(layout, numbers, entry)
    numbers.storage[np.uint64(panel.offset + layout.places[entry])] += value


@inlined
def _add_shift(numbers: Numbers, panel: Record) -> None:
    if numbers.shift != 0:
        for j in range(panel.width):
            numbers.storage[panel.offset + j * (panel.stride + 1)] += numbers.shift


@inlined
def cdiv(numbers: Numbers, dense: Dense, panel: Record, first_row: int, end_row: int) -> None:
    """L[J, J] = chol(A[J, J]) if the rows start at 0, then L[I, J] = A[I, J] L[J, J]^-H for the rows I below.

    A failed pivot leaves a reciprocal that is not a positive number.
    """
    storage, matrix = numbers.storage, panel_view(numbers.storage, panel)
    if dense.cdiv_tiles == ABSENT:
        if first_row == 0:
            failed = potrf(dense.blas, panel.width, matrix)
            for j in range(panel.width):
                pivot = storage[panel.offset + j * (panel.stride + 1)].real
                numbers.reciprocals[panel.first_column + j] = np.nan if j == failed else 1 / pivot
        below = max(first_row, panel.width)
        if below < end_row:
            trsm(dense.blas, ADJOINT, end_row - below, panel.width, matrix, moved(matrix, below, 0))
    else:
        tile_cdiv(dense, matrix, (panel.width, first_row, end_row), numbers.reciprocals, panel.first_column)


@inlined
def check_pivots(board: Ints, layout: Layout, numbers: Numbers, first_column: int, end_column: int) -> None:
    """Report the first pivot that failed, and the first that has fallen below its floor."""
    for column in range(np.uint64(first_column), np.uint64(end_column)):
        check_pivot(board, numbers, column, layout.diagonal[column])


@inlined
def check_pivot(board: Ints, numbers: Numbers, column: Index, diagonal_entry: int) -> None:
    reciprocal = np.float64(numbers.reciprocals[column].real)
    diagonal = numbers.entries[np.uint64(diagonal_entry)].real + numbers.shift
    if not 0 < (diagonal * reciprocal) * (reciprocal * numbers.floors[column]) < 1:
        atomic_min(board, WEAK if 0 < reciprocal < np.inf else FAILED, np.int64(column))
