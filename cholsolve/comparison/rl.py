"""Right-looking Cholesky (RL): one update matrix per supernode, assembled into its ancestors on a walk up the tree."""


import numpy as np

from cholsolve.comparison.serial import Stepped, assemble_column, complete, parent_relind
from cholsolve.kernels.blas import moved, syrk, view
from cholsolve.kernels.routines import Dense
from cholsolve.numeric.method import Backend
from cholsolve.numeric.panel import load, panel_view
from cholsolve.records import Dtype, Floats, Ints, Layout, Numbers, Schedule
from cholsolve.runtime.jit import inlined, lean_kernel


def right_looking(schedule: Schedule, backend: Backend, dtype: Dtype) -> Stepped:
    panels = schedule.layout.panels
    largest = int((panels["height"] - panels["width"]).max(initial=0))
    return Stepped(schedule, backend, _factor_rl, np.empty(largest**2, dtype), np.empty(largest, np.int32))


@lean_kernel
def _factor_rl(
    board: Ints, layout: Layout, numbers: Numbers, dense: Dense, work: Floats, relind: Ints, first: int, end: int
) -> None:
    for index in range(first, end):
        source = layout.panels[index]
        size = source.height - source.width
        if source.first_source == index:
            load(layout, numbers, source)
        if not complete(board, layout, numbers, dense, source):
            return
        if size > 0:
            # U = -L[R, J] L[R, J]^H
            below = moved(panel_view(numbers.storage, source), source.width, 0)
            syrk(dense.blas, size, source.width, below, view(work, 0, size), 0.0)
            _assemble_upwards(layout, numbers, index, work, relind[:size])


@inlined
def _assemble_upwards(layout: Layout, numbers: Numbers, index: int, update_matrix: Floats, relind: Ints) -> None:
    size, start, ancestor = (
        len(relind),
        parent_relind(layout, layout.panels[index]),
        layout.panels[layout.panels[index].parent],
    )
    for i in range(size):
        relind[i] = layout.relind[start + i]
    j = 0
    while True:
        if ancestor.first_source == index:
            load(layout, numbers, ancestor)
        below = ancestor.height - ancestor.width
        while j < size and relind[j] >= below:
            assemble_column(numbers.storage, ancestor, relind[j:], update_matrix[j * (size + 1) : (j + 1) * size])
            j += 1
        if j == size:
            return
        start = parent_relind(layout, ancestor)
        compose(relind[j:], layout.relind[start : start + below])
        ancestor = layout.panels[ancestor.parent]


@lean_kernel
def compose(relind: Ints, onward: Ints) -> None:
    """Turn relind(J, C) into relind(J, P), given `onward` = relind(C, P)."""
    for i in range(len(relind)):
        relind[i] = onward[np.uint64(len(onward) - 1 - relind[i])]
