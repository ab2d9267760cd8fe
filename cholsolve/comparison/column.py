"""The left-looking column algorithm of the 1970s: no BLAS, and one dense work vector. It is the plain reference."""

import numpy as np

from cholsolve.comparison.serial import SerialMethod
from cholsolve.kernels.routines import DenseRoutines
from cholsolve.numeric.method import Backend
from cholsolve.numeric.panel import check_pivot, load
from cholsolve.records import NONE, Dtype, Floats, Ints, Layout, Operands, Schedule, Table, table_type
from cholsolve.runtime.jit import as_int64, inlined, kernel

# A finished column waits in the list of the next row that it has an entry in, from which `left` entries remain.
CURSOR = table_type(offset="i8", row_start="i8", left="i4", next="i4", first_waiting="i4")


def by_columns(schedule: Schedule, backend: Backend, dtype: Dtype) -> SerialMethod:
    n = len(schedule.layout.diagonal) - 1
    return SerialMethod(schedule, backend, _factor_columns, np.empty(n, dtype), np.empty(n, CURSOR))


@kernel
def _factor_columns(
    counters: Ints,
    layout: Layout,
    operands: Operands,
    _: DenseRoutines,
    t: Floats,
    cursors: Table,
    first: int,
    end: int,
) -> None:
    if first == 0:
        for cursor in cursors:
            cursor.first_waiting = NONE
    for panel in layout.panels[first:end]:
        load(layout, operands, panel)
        for local in range(panel.width):
            j, length = panel.first_column + local, panel.height - local
            cursor = cursors[j]
            cursor.offset, cursor.row_start = panel.offset + local * (panel.stride + 1), panel.row_start + local
            cursor.left = length
            column, rows = operands.storage[cursor.offset :], layout.rows[cursor.row_start :]
            for i in range(length):
                t[np.uint64(rows[i])] = column[i]
            _subtract_waiting(layout, operands.storage, cursors, j, t)
            operands.reciprocals[j] = reciprocal = 1 / np.sqrt(t[j].real)
            for i in range(length):
                column[i] = t[np.uint64(rows[i])] * reciprocal
            check_pivot(counters, operands, j, layout.diagonal[j])
            _advance(layout, cursors, j)


@inlined
def _subtract_waiting(layout: Layout, storage: Floats, cursors: Table, j: int, t: Floats) -> None:
    """t[j:] -= L[j:, k] conj(L[j, k]), for each column k that has an entry in row j."""
    k = as_int64(cursors[j].first_waiting)
    while k != NONE:
        column, rows, following = storage[cursors[k].offset :], layout.rows[cursors[k].row_start :], cursors[k].next
        multiplier = column[0].conjugate()
        for i in range(cursors[k].left):
            t[np.uint64(rows[i])] -= column[i] * multiplier
        _advance(layout, cursors, k)
        k = following


@inlined
def _advance(layout: Layout, cursors: Table, k: int) -> None:
    cursor = cursors[k]
    cursor.offset, cursor.row_start, cursor.left = cursor.offset + 1, cursor.row_start + 1, cursor.left - 1
    if cursor.left:
        row = cursors[layout.rows[cursor.row_start]]
        cursor.next, row.first_waiting = row.first_waiting, k
