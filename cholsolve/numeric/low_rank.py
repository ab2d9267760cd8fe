"""The steps of a block low-rank factorization (Amestoy, Buttari, L'Excellent and Mary, 2019) that dense RLB lacks.

The product of two blocks, X1 Z1 (X2 Z2)^H, is brought to the lesser of their ranks. Tiles are slow at so little depth.
So the products from several panels of one supernode, which share their rows, are joined and subtracted as one.
"""

from typing import NamedTuple

from cholsolve.kernels.blas import View, moved, view
from cholsolve.kernels.compression import COMPRESSION_WORK, RESULT, STRIDE
from cholsolve.kernels.growth import copy_columns
from cholsolve.kernels.routines import DenseRoutines, tile_update
from cholsolve.numeric.update import corner_of
from cholsolve.records import DENSE, SLACK, Floats, Ints, Layout, Operands, Record
from cholsolve.runtime.atomics import atomic_add
from cholsolve.runtime.jit import as_int64, inlined, subroutine
from cholsolve.runtime.pointers import at, call_routine, copy_numbers

GROUP = 12  # panels, whose blocks for one target stay in the cache
DEEPEST = 144  # what the tiles pack at once
RIGHT, MIDDLE = DEEPEST * STRIDE, 2 * DEEPEST * STRIDE  # places in a thread's work, which starts with the left factor
WORK = max(MIDDLE + STRIDE * STRIDE // 2, COMPRESSION_WORK)


class Rows(NamedTuple):
    """Some rows of the same block in each panel of a supernode."""

    from_end: int  # the block's place before the end of a panel's list
    first: int
    height: int


@inlined
def with_storage(operands: Operands, storage: Floats) -> Operands:
    values, conjugate, entries, _, reciprocals, shift, floors, is_preloaded, pivoting, low_rank, is_inexact = operands
    return Operands(
        values, conjugate, entries, storage, reciprocals, shift, floors, is_preloaded, pivoting, low_rank, is_inexact
    )


@inlined
def end_of_incoming(layout: Layout, target: int) -> int:
    return len(layout.incoming) if target + 1 == len(layout.panels) else layout.panels[target + 1].first_incoming


@inlined
def end_of_group(layout: Layout, first: int, end: int) -> int:
    """Updates from one supernode share their relative indices."""
    stop, relind = first + 1, layout.updates[layout.incoming[first]].relind
    while stop < min(end, first + GROUP) and layout.updates[layout.incoming[stop]].relind == relind:
        stop += 1
    return stop


@subroutine
def apply_group(
    layout: Layout, operands: Operands, routines: DenseRoutines, group: Ints, span: tuple[int, int]
) -> None:
    """Subtract some rows of these updates from the panel in the room, block by block."""
    update, low_rank, columns = layout.updates[group[0]], operands.low_rank, Rows(as_int64(0), as_int64(0), as_int64(0))
    end_block = low_rank.first_block[update.source + 1]
    for index in range(low_rank.first_block[update.source], end_block):
        top, height = low_rank.blocks[index].first_row - update.first_row, low_rank.blocks[index].height
        if top <= 0:
            columns = Rows(end_block - index, -top, as_int64(update.columns))
        first, end = max(top, span[0]), min(top + height, span[1])
        if first < end:
            rows = Rows(end_block - index, first - top, end - first)
            _apply_blocks(layout, operands, routines, group, (rows, columns), first)


@inlined
def _apply_blocks(
    layout: Layout, operands: Operands, routines: DenseRoutines, group: Ints, pair: tuple[Rows, Rows], first: int
) -> None:
    """`first` is where the rows start among those of the update."""
    (rows, columns), low_rank, depth = pair, operands.low_rank, 0
    for position in range(len(group) + 1):
        source = layout.updates[group[min(position, len(group) - 1)]].source
        end_block, width = low_rank.first_block[source + 1], as_int64(layout.panels[source].width)
        one, other = low_rank.blocks[end_block - rows.from_end], low_rank.blocks[end_block - columns.from_end]
        ranks = width if one.rank == DENSE else one.rank, width if other.rank == DENSE else other.rank
        if depth and (position == len(group) or depth + min(ranks[0], ranks[1]) > DEEPEST):
            _subtract(
                layout,
                operands,
                routines,
                layout.updates[group[0]],
                (depth, columns.height, first, first + rows.height),
            )
            depth = 0
        if position < len(group) and min(ranks[0], ranks[1]) > 0:
            left = view(low_rank.work, depth * STRIDE, STRIDE)
            right = view(low_rank.work, RIGHT + depth * STRIDE, STRIDE)
            if ranks[0] >= ranks[1]:
                _split_product(operands, routines, width, (one, rows, left), (other, columns, right))
            else:
                _split_product(operands, routines, width, (other, columns, right), (one, rows, left))
            depth += min(ranks[0], ranks[1])


@subroutine
def _split_product(
    operands: Operands,
    routines: DenseRoutines,
    width: int,
    greater: tuple[Record, Rows, View],
    lesser: tuple[Record, Rows, View],
) -> None:
    """Each is a block, its rows, and where its factor goes. The lesser's is its X, and the greater takes the rest."""
    (block, rows, out), (other, other_rows, other_out), storage = greater, lesser, operands.storage
    x = view(storage, block.offset + rows.first, block.height)
    other_x = view(storage, other.offset + other_rows.first, other.height)
    depth = width if other.rank == DENSE else as_int64(other.rank)
    copy_columns(other_out.start, STRIDE, other_x.start, other_x.stride, (other_rows.height, depth))
    if other.rank == DENSE:
        copy_columns(out.start, STRIDE, x.start, x.stride, (rows.height, width))
        return
    adjoint = (at(storage, other.offset + other.height * depth), depth, 1, 1, 0)
    if block.rank == DENSE:
        call_routine(routines.multiply, (out.start, STRIDE, rows.height, depth, width, x.start, x.stride) + adjoint)
        return
    middle, z = at(operands.low_rank.work, MIDDLE), at(storage, block.offset + block.height * block.rank)
    call_routine(routines.multiply, (middle, STRIDE, block.rank, depth, width, z, block.rank) + adjoint)
    product = (out.start, STRIDE, rows.height, depth, block.rank, x.start, x.stride)
    call_routine(routines.multiply, product + (middle, 1, STRIDE, 0, 0))


@inlined
def _subtract(
    layout: Layout, operands: Operands, routines: DenseRoutines, update: Record, sizes: tuple[int, int, int, int]
) -> None:
    first, room = sizes[2], operands.low_rank.room
    source, corner = view(operands.low_rank.work, -first, STRIDE), corner_of(room, layout.panels[update.target])
    relind, signs = at(layout.relind, update.relind), at(room, 0)
    tile_update(
        routines,
        source,
        sizes,
        corner,
        relind,
        (moved(source, first, 0), as_int64(0)),
        signs,
        (RIGHT + first, as_int64(0)),
    )


@inlined
def fetch_triangle(layout: Layout, operands: Operands, task: Record) -> None:
    """Into the room, for a slab that lies below it."""
    panel, low_rank = layout.panels[task.first_panel], operands.low_rank
    triangle = at(operands.storage, low_rank.triangles[task.first_panel])
    copy_columns(at(low_rank.room, 0), panel.stride, triangle, panel.width, (panel.width, panel.width))


@subroutine
def store_compressed(layout: Layout, operands: Operands, routines: DenseRoutines, task: Record) -> None:
    """Move a task's finished rows from the room to the storage. A block that does not fit there counts as zero."""
    panel, low_rank, storage = layout.panels[task.first_panel], operands.low_rank, operands.storage
    width, work = as_int64(panel.width), at(low_rank.work, 0)
    if task.first_row == 0:
        triangle = at(storage, low_rank.triangles[task.first_panel])
        copy_columns(triangle, width, at(low_rank.room, 0), panel.stride, (width, width))
    for block in low_rank.blocks[low_rank.first_block[task.first_panel] : low_rank.first_block[task.first_panel + 1]]:
        if task.first_row <= block.first_row < task.end_row:
            rows, height = at(low_rank.room, block.first_row), as_int64(block.height)
            call_routine(routines.compress, (rows, panel.stride, height, width, at(low_rank.tolerance, 0), work))
            rank = int(work[0].real)
            size = height * width if rank == DENSE else (height + width) * rank
            block.offset, block.rank = atomic_add(low_rank.end, 0, size), rank
            if block.offset + size > len(storage) - SLACK:
                block.rank = 0
            elif rank == DENSE:
                copy_columns(at(storage, block.offset), height, rows, panel.stride, (height, width))
            else:
                copy_numbers(at(storage, block.offset), at(work, RESULT), size)
