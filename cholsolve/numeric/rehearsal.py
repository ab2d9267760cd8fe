"""Settling all delays in one pass, by rehearsing the factorization as a multifrontal solver would run it.

A panel is factored in a front of its own, which begins with the columns that found no pivot in its children. Those that
find none here either go on to its parent. Only flagged panels and their ancestors are done again. The numbers are
thrown away. What remains is a plan for a new structure, so that later steps pay nothing for their delays.
"""

from typing import NamedTuple

import numpy as np

from cholsolve.kernels.blas import View, clear, moved, view
from cholsolve.kernels.pivoting import MARGIN
from cholsolve.kernels.routines import DenseRoutines, tile_cdiv, tile_update
from cholsolve.numeric.panel import halves_of, load, panel_view
from cholsolve.numeric.update import apply_update
from cholsolve.records import (
    FINDING,
    SLACK,
    Flags,
    Floats,
    Ints,
    Layout,
    Operands,
    Pivoting,
    Record,
    Table,
    table_type,
)
from cholsolve.runtime.jit import as_int64, inlined, kernel
from cholsolve.runtime.pointers import at, copy_numbers
from cholsolve.symbolic.etree import subtree_sums

FLOPS_PER_CALL = 1e9  # Ctrl-C gets a turn between calls

# The columns that one panel has passed up, with all its rows below them. They wait on a stack.
DELAYED = table_type(offset="i8", first_name="i4", panel="i4", count="i4")
PROGRESS = table_type(panel="i8", planned="i8", stacked="i8", needed="i8", most_waiting="i8")


class Plan(NamedTuple):
    """For each pivot in turn."""

    column: Ints
    panel: Ints
    turns: Floats


class _Stack(NamedTuple):
    blocks: Table  # the one past the top says where the next begins
    names: Ints  # of the columns
    numbers: Floats  # the front lies above the blocks


class _Front(NamedTuple):
    is_redone: Flags  # for each panel
    waiting: Ints  # for each panel, the columns that have been passed to it
    reciprocals: Floats
    pivoting: Pivoting


def rehearse(layout: Layout, operands: Operands, routines: DenseRoutines, most_waiting: int) -> Plan | None:
    """None if more than so many columns would wait for one panel."""
    panels, pivoting, n, dtype = layout.panels, operands.pivoting, len(operands.reciprocals), operands.storage.dtype
    flagged = np.add.reduceat(pivoting.findings.view(FINDING)["is_large"], panels["first_column"]).astype(float)
    own = {
        name: np.empty_like(getattr(pivoting, name)) for name in ("signs", "swaps", "row_swaps", "turns", "findings")
    }
    pivots = pivoting._replace(**own, limits=MARGIN * pivoting.limits[[0, 0]])
    front = _Front(
        subtree_sums(panels["parent"].copy(), flagged) > 0, np.zeros(len(panels), np.int32), np.empty(n, dtype), pivots
    )
    plan = Plan(np.empty(n, np.int32), np.empty(n, np.int32), np.empty(n, dtype))
    stack = _Stack(np.zeros(len(panels) + 1, DELAYED), np.empty(n, np.int32), np.empty(0, dtype))
    progress = np.zeros(1, PROGRESS)
    progress["most_waiting"] = most_waiting
    _load_anew(layout, operands, front.is_redone)
    while progress["panel"][0] < len(panels):
        if front.waiting[progress["panel"][0]] > most_waiting:
            return None
        if (needed := int(progress["needed"][0])) > len(stack.numbers):
            room, used = np.empty(2 * needed, dtype), stack.blocks["offset"][progress["stacked"][0]]
            room[:used] = stack.numbers[:used]
            stack = stack._replace(numbers=room)
            front = front._replace(pivoting=pivots._replace(backup=np.empty(2 * needed, dtype)))
        _rehearse_panels(layout, operands, routines, front, stack, plan, progress)
    return plan


@kernel
def _load_anew(layout: Layout, operands: Operands, is_redone: Flags) -> None:
    for index in range(len(is_redone)):
        if is_redone[index]:
            load(layout, operands, layout.panels[index])


@kernel
def _rehearse_panels(
    layout: Layout, operands: Operands, routines: DenseRoutines, front: _Front, stack: _Stack, plan: Plan, done: Table
) -> None:
    """It returns early if the stack needs more room, or if too many columns wait."""
    progress, flops = done[0], 0.0
    while progress.panel < len(layout.panels) and flops < FLOPS_PER_CALL:
        panel, extra = layout.panels[progress.panel], as_int64(front.waiting[progress.panel])
        if extra > progress.most_waiting:
            return
        width, height = panel.width + extra, panel.height + extra
        names = plan.column[progress.planned :]
        for j in range(panel.width):
            names[extra + j] = panel.first_column + j
            front.pivoting.swaps[extra + j] = operands.pivoting.swaps[panel.first_column + j]
            front.pivoting.turns[extra + j] = operands.pivoting.turns[panel.first_column + j]
        if front.is_redone[progress.panel]:
            progress.needed = stack.blocks[progress.stacked].offset + halves_of(operands) * width * height + SLACK
            if progress.needed > len(stack.numbers):
                return
            matrix = _assemble(layout, operands, front, stack, names, progress)
            upper = width * height * (halves_of(operands) - 1)
            tile_cdiv(
                routines, matrix, (upper, width, as_int64(0), height), front.reciprocals, front.pivoting, as_int64(0)
            )
            while width > 0 and front.pivoting.signs[width - 1] == 0:
                width -= 1
            _update_ancestors(layout, operands, routines, panel, moved(matrix, extra, 0), (upper, width), front)
        else:
            for update in layout.updates[panel.first_update : panel.end_update]:
                if front.is_redone[update.target]:
                    apply_update(layout, operands, routines, update)
        for j in range(width):
            names[j], names[j + front.pivoting.swaps[j]] = names[j + front.pivoting.swaps[j]], names[j]
            plan.panel[progress.planned + j], plan.turns[progress.planned + j] = progress.panel, front.pivoting.turns[j]
        if width < panel.width + extra:
            _pass_up(panel, front, stack, names, (halves_of(operands), width), progress)
        progress.panel = progress.panel + 1
        progress.planned = progress.planned + width
        flops = flops + width * height**2


@inlined
def _assemble(layout: Layout, operands: Operands, front: _Front, stack: _Stack, names: Ints, progress: Record) -> View:
    """The columns that wait come first, so relind, which counts from the bottom, holds for the front too."""
    panel, extra = layout.panels[progress.panel], as_int64(front.waiting[progress.panel])
    height, start, first = panel.height + extra, stack.blocks[progress.stacked].offset, extra
    size, halves = height * (panel.width + extra), halves_of(operands)
    clear(stack.numbers, start, halves * size)
    for half in range(halves):
        for j in range(panel.width):
            source = at(operands.storage, half * operands.pivoting.upper + panel.offset + j * panel.stride)
            copy_numbers(at(stack.numbers, start + half * size + (extra + j) * height + extra), source, height - extra)
    while first > 0:
        progress.stacked -= 1
        block = stack.blocks[progress.stacked]
        child, first = layout.panels[block.panel], first - block.count
        below, relind = child.height - child.width, layout.relind[layout.updates[child.first_update].relind :]
        for j in range(block.count):
            names[first + j], front.pivoting.swaps[first + j] = stack.names[block.first_name + j], 0
            front.pivoting.turns[first + j] = 0
            for half in range(halves):
                source = block.offset + (halves * j + half) * (block.count + below)
                target = start + half * size + (first + j) * height
                copy_numbers(at(stack.numbers, target + first), at(stack.numbers, source), as_int64(block.count))
                for i in range(below):
                    stack.numbers[target + height - 1 - relind[i]] = stack.numbers[source + block.count + i]
    return view(stack.numbers, start, height)


@inlined
def _update_ancestors(
    layout: Layout,
    operands: Operands,
    routines: DenseRoutines,
    panel: Record,
    matrix: View,
    shape: tuple[int, int],
    front: _Front,
) -> None:
    """`shape` is the offset of the front's second half, and the number of its pivots."""
    for update in layout.updates[panel.first_update : panel.end_update if shape[1] else 0]:
        target, rows = layout.panels[update.target], moved(matrix, update.first_row, 0)
        corner = moved(panel_view(operands.storage, target), target.height - 1, target.height - 1)
        sizes = (shape[1], as_int64(update.columns), as_int64(0), as_int64(panel.height - update.first_row))
        relind = at(layout.relind, update.relind)
        signs = at(front.pivoting.signs, 0)
        uppers = (shape[0], operands.pivoting.upper)
        tile_update(routines, rows, sizes, corner, relind, (rows, as_int64(0)), signs, uppers)


@inlined
def _pass_up(
    panel: Record, front: _Front, stack: _Stack, names: Ints, shape: tuple[int, int], progress: Record
) -> None:
    block, following, (halves, accepted) = stack.blocks[progress.stacked], stack.blocks[progress.stacked + 1], shape
    height, width = panel.height + front.waiting[progress.panel], panel.width + front.waiting[progress.panel]
    block.panel, block.count, rows = progress.panel, width - accepted, height - accepted
    for j in range(block.count):
        stack.names[block.first_name + j] = names[accepted + j]
        for half in range(halves):
            source = at(front.pivoting.backup, (half * width + accepted + j) * height + accepted)
            copy_numbers(at(stack.numbers, block.offset + (halves * j + half) * rows), source, as_int64(rows))
    following.offset, following.first_name = block.offset + halves * block.count * rows, block.first_name + block.count
    front.waiting[panel.parent] += block.count
    progress.stacked += 1
