"""Left-looking supernodal Cholesky (LL), of Rothberg and Gupta (1991) and Ng and Peyton (1993)."""

import numpy as np

from cholsolve.comparison.serial import SerialMethod, assemble_column, complete
from cholsolve.kernels.blas import ADJOINT, PLAIN, Blas, View, gemm, moved, syrk, view
from cholsolve.kernels.routines import DenseRoutines
from cholsolve.numeric.method import Backend
from cholsolve.numeric.panel import load, panel_view
from cholsolve.records import Dtype, Floats, Ints, Layout, Operands, Record, Schedule
from cholsolve.runtime.jit import as_int64, inlined, kernel


def left_looking(schedule: Schedule, backend: Backend, dtype: Dtype) -> SerialMethod:
    layout = schedule.layout
    updates, sources = layout.updates, layout.panels[layout.updates["source"]]
    rows, columns, first = sources["height"] - updates["first_row"], updates["columns"], updates["relind"]
    is_dense = (layout.relind[first] - layout.relind[first + columns - 1] < columns) & (
        layout.relind[first + np.minimum(columns, rows - 1)] - layout.relind[first + rows - 1]
        < np.maximum(rows - columns, 1)
    )
    largest = (rows.astype(np.int64) * columns)[~is_dense & (sources["width"] > 1)].max(initial=0)
    indmap = np.empty(len(layout.diagonal), np.int32)
    relind = np.empty(layout.panels["height"].max(initial=0), np.int32)
    return SerialMethod(schedule, backend, _factor_ll, np.empty(largest, dtype), (indmap, relind))


@kernel
def _factor_ll(
    counters: Ints,
    layout: Layout,
    operands: Operands,
    routines: DenseRoutines,
    work: Floats,
    maps: tuple[Ints, Ints],
    first: int,
    end: int,
) -> None:
    for target in layout.panels[first:end]:
        load(layout, operands, target)
        scatter_indmap(layout.rows[target.row_start : target.row_start + target.height], maps[0])
        for at in range(target.first_incoming, target.end_incoming):
            _apply(layout, operands.storage, routines.blas, layout.updates[layout.incoming[at]], work, maps)
        if not complete(counters, layout, operands, routines, target):
            return


@inlined
def scatter_indmap(rows: Ints, indmap: Ints) -> None:
    """Note each row's distance from the bottom of the list."""
    for i in range(len(rows)):
        indmap[np.uint64(rows[i])] = len(rows) - 1 - i


@inlined
def _apply(layout: Layout, storage: Floats, blas: Blas, update: Record, work: Floats, maps: tuple[Ints, Ints]) -> None:
    (indmap, relind), source, target = maps, layout.panels[update.source], layout.panels[update.target]
    rows = layout.rows[source.row_start + update.first_row : source.row_start + source.height]
    size, columns, last = len(rows), as_int64(update.columns), target.height - 1
    if source.width == 1:
        column = storage[source.offset + update.first_row :]
        for j in range(columns):
            bottom, multiplier = target.offset + (last - indmap[rows[j]]) * target.stride + last, column[j].conjugate()
            for i in range(np.uint64(j), np.uint64(size)):
                storage[np.uint64(bottom - indmap[np.uint64(rows[i])])] -= column[i] * multiplier
        return

    factor, sizes = moved(panel_view(storage, source), update.first_row, 0), (size, columns, as_int64(source.width))
    top, below = last - indmap[rows[0]], last - indmap[rows[min(columns, size - 1)]]
    if rows[columns - 1] - rows[0] < columns and last - indmap[rows[size - 1]] - below < max(size - columns, 1):
        matrix = panel_view(storage, target)
        _trapezoid(blas, sizes, factor, moved(matrix, top, top), moved(matrix, below, top), 1.0)
    else:
        _trapezoid(blas, sizes, factor, view(work, 0, size), view(work, columns, size), 0.0)
        for i in range(size):
            relind[i] = indmap[np.uint64(rows[i])]
        for j in range(columns):
            assemble_column(storage, target, relind[j:], work[j * (size + 1) : (j + 1) * size])


@inlined
def _trapezoid(blas: Blas, sizes: tuple[int, int, int], factor: View, triangle: View, rest: View, keep: float) -> None:
    """The lower trapezoid of -L[f:n, K] L[f:l, K]^H."""
    rows, columns, depth = sizes
    syrk(blas, columns, depth, factor, triangle, keep)
    if rows > columns:
        gemm(blas, (PLAIN, ADJOINT), (rows - columns, columns, depth), moved(factor, columns, 0), factor, rest, keep)
