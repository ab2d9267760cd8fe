"""Right-looking Cholesky (RL): one update matrix per supernode, assembled into its ancestors on a walk up the tree."""

import numpy as np

from cholsolve.comparison.serial import SerialMethod, assemble_column, complete, parent_relind
from cholsolve.kernels.blas import moved, syrk, view
from cholsolve.kernels.routines import DenseRoutines
from cholsolve.numeric.method import Backend
from cholsolve.numeric.panel import load, panel_view
from cholsolve.records import Dtype, Floats, Ints, Layout, Operands, Schedule
from cholsolve.runtime.jit import inlined, kernel


def right_looking(schedule: Schedule, backend: Backend, dtype: Dtype) -> SerialMethod:
    panels = schedule.layout.panels
    largest = int((panels["height"] - panels["width"]).max(initial=0))
    return SerialMethod(schedule, backend, _factor_rl, np.empty(largest**2, dtype), np.empty(largest, np.int32))


@kernel
def _factor_rl(
    counters: Ints,
    layout: Layout,
    operands: Operands,
    routines: DenseRoutines,
    work: Floats,
    relind: Ints,
    first: int,
    end: int,
) -> None:
    for index in range(first, end):
        source = layout.panels[index]
        size = source.height - source.width
        if source.first_source == index:
            load(layout, operands, source)
        if not complete(counters, layout, operands, routines, source):
            return
        if size > 0:
            # U = -L[R, J] L[R, J]^H
            below = moved(panel_view(operands.storage, source), source.width, 0)
            syrk(routines.blas, size, source.width, below, view(work, 0, size), 0.0)
            _assemble_upwards(layout, operands, index, work, relind[:size])


@inlined
def _assemble_upwards(layout: Layout, operands: Operands, index: int, update_matrix: Floats, relind: Ints) -> None:
    size = len(relind)
    start = parent_relind(layout, layout.panels[index])
    ancestor = layout.panels[layout.panels[index].parent]
    for i in range(size):
        relind[i] = layout.relind[start + i]
    j = 0
    while True:
        if ancestor.first_source == index:
            load(layout, operands, ancestor)
        below = ancestor.height - ancestor.width
        while j < size and relind[j] >= below:
            assemble_column(operands.storage, ancestor, relind[j:], update_matrix[j * (size + 1) : (j + 1) * size])
            j += 1
        if j == size:
            return
        start = parent_relind(layout, ancestor)
        compose(relind[j:], layout.relind[start : start + below])
        ancestor = layout.panels[ancestor.parent]


@inlined
def compose(relind: Ints, onward: Ints) -> None:
    """Turn relind(J, C) into relind(J, P), given `onward` = relind(C, P)."""
    for i in range(len(relind)):
        relind[i] = onward[np.uint64(len(onward) - 1 - relind[i])]
