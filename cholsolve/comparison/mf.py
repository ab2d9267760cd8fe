"""Multifrontal Cholesky (MF) of Duff and Reid (1983), on a stack of packed update matrices.

Free stack space is always zero: whatever takes a number from the stack leaves a zero behind.
"""

import numpy as np

from cholsolve.comparison.serial import SerialMethod, assemble_column, complete, parent_relind
from cholsolve.comparison.stack import Stack, lay_out_stack
from cholsolve.kernels.blas import clear, moved, syrk, view
from cholsolve.kernels.routines import DenseRoutines
from cholsolve.numeric.method import Backend
from cholsolve.numeric.panel import load, panel_view
from cholsolve.records import NONE, Dtype, Floats, Ints, Layout, Operands, Schedule
from cholsolve.runtime.jit import inlined, kernel
from cholsolve.symbolic.tasks import serial_steps


def multifrontal(schedule: Schedule, backend: Backend, dtype: Dtype) -> SerialMethod:
    stack = lay_out_stack(schedule.layout)
    steps = serial_steps(schedule.layout.panels[stack.order])
    return SerialMethod(schedule, backend, _factor_mf, np.empty(stack.size, dtype), stack, steps)


@kernel
def _factor_mf(
    counters: Ints,
    layout: Layout,
    operands: Operands,
    routines: DenseRoutines,
    work: Floats,
    stack: Stack,
    first: int,
    end: int,
) -> None:
    if first == 0:
        clear(work, 0, len(work))
    indptr, children = stack.children
    for index in stack.order[first:end]:
        panel, family = layout.panels[index], children[indptr[index + 1] : indptr[index + 2]]
        size = panel.height - panel.width
        square = stack.base[family[-1] if len(family) else index]
        if len(family) == 0:
            load(layout, operands, panel)
        for child in family[::-1]:
            end_relind = (
                parent_relind(layout, layout.panels[child]) + layout.panels[child].height - layout.panels[child].width
            )
            _pop(work, stack.base[child], layout.relind[end_relind - stack.stacked[child] : end_relind], square, size)
        if not complete(counters, layout, operands, routines, panel):
            return
        if panel.parent == NONE:
            continue

        # U -= L[R, J] L[R, J]^H
        below = moved(panel_view(operands.storage, panel), panel.width, 0)
        syrk(routines.blas, size, panel.width, below, view(work, square, size), 1.0)
        parent, relind = layout.panels[panel.parent], layout.relind[parent_relind(layout, panel) :]
        if children[indptr[panel.parent + 1]] == index:
            load(layout, operands, parent)
        for j in range(size - stack.stacked[index]):
            assemble_column(
                operands.storage, parent, relind[j:], work[square + j * (size + 1) : square + (j + 1) * size]
            )
            clear(work, square + j * (size + 1), size - j)
        _push(work, square, size, stack.stacked[index], stack.base[index])


@inlined
def _pop(work: Floats, packed: int, relind: Ints, square: int, size: int) -> None:
    """Add a packed matrix to the square one. Going backwards lets the topmost be extended in place."""
    end = packed + len(relind) * (len(relind) + 1) // 2
    for j in range(len(relind) - 1, -1, -1):
        bottom = square + (size - 1 - relind[j]) * size + size - 1
        for i in range(len(relind) - 1, j - 1, -1):
            end -= 1
            value, work[np.uint64(end)] = work[np.uint64(end)], 0
            work[np.uint64(bottom - relind[np.uint64(i)])] += value


@inlined
def _push(work: Floats, square: int, size: int, kept: int, packed: int) -> None:
    """Pack the last `kept` columns of the square matrix. They only ever move down the stack."""
    for j in range(size - kept, size):
        start, length = square + j * (size + 1), size - j
        for i in range(np.uint64(length)):
            work[np.uint64(packed) + i] = work[np.uint64(start) + i]
        packed += length
        clear(work, max(start, packed), start + length - max(start, packed))
