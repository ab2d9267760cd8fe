"""A compressed panel's part in a solve, below its diagonal block."""

from cholsolve.kernels.blas import View, view
from cholsolve.kernels.routines import SolveRoutines
from cholsolve.records import DENSE, SLACK, TALLEST_BLOCK, Floats, Ints, Record, Table
from cholsolve.runtime.jit import as_int64, inlined, subroutine
from cholsolve.runtime.pointers import Pointer, at, call_routine

WIDEST_BREADTH = 32
PART = TALLEST_BLOCK * WIDEST_BREADTH + SLACK
SWEEP_ROOM = 3 * PART
LEAD = 16384  # numbers to prefetch ahead, which is about a dense block


@subroutine
def sweep_blocks(
    routines: SolveRoutines,
    backward: bool,
    panel: Record,
    blocks: Table,
    factor: tuple[Floats, Ints],
    x: Floats,
    room: Floats,
) -> None:
    """`factor` is the storage, and the rows' places in `x`."""
    (storage, places), breadth, width = factor, routines.breadth, as_int64(panel.width)
    own = at(x, places[panel.row_start] * breadth)
    below = at(room, 0)
    middle = at(room, PART)
    result = at(room, 2 * PART)
    for step in range(len(blocks)):
        block = blocks[len(blocks) - 1 - step if backward else step]
        if block.rank == 0:
            continue
        height = as_int64(block.height)
        is_dense = block.rank == DENSE
        rows = at(places, panel.row_start + block.first_row)
        rank = height if is_dense else as_int64(block.rank)
        left = view(storage, block.offset, height)
        right = view(storage, block.offset + height * rank * (not is_dense), rank)
        if backward:
            _gather(x, rows, height, breadth, below)
            if not is_dense:
                _apply(routines, True, left, (height, rank), below, middle)
            _apply(routines, True, right, (rank, width), below if is_dense else middle, result)
            for k in range(width * breadth):
                own[k] -= result[k]
        else:
            _apply(routines, False, right, (rank, width), own, below if is_dense else middle)
            if not is_dense:
                _apply(routines, False, left, (height, rank), middle, below)
            _subtract(x, rows, height, breadth, below)


@inlined
def _apply(
    routines: SolveRoutines, is_adjoint: bool, matrix: View, shape: tuple[int, int], given: Pointer, out: Pointer
) -> None:
    """Multiply by the matrix or its adjoint. Several right-hand sides lie side by side, so they take the lanes."""
    (rows, columns), (start, stride, _), breadth = shape, matrix, routines.breadth
    if breadth > 1 and is_adjoint:
        call_routine(routines.multiply, (out, breadth, breadth, columns, rows, given, breadth, start, 1, stride, 1, 0))
    elif breadth > 1:
        call_routine(routines.multiply, (out, breadth, breadth, rows, columns, given, breadth, start, stride, 1, 0, 0))
    elif is_adjoint:
        call_routine(routines.dots, (out, columns, start, stride, rows, given, -LEAD))
    else:
        call_routine(routines.multiply, (out, 0, rows, 1, columns, start, stride, given, 1, 0, 0, LEAD))


@inlined
def _gather(x: Floats, rows: Pointer, count: int, breadth: int, dense: Pointer) -> None:
    start = at(x, 0)
    for j in range(breadth):
        for i in range(count):
            dense[i * breadth + j] = start[rows[i] * breadth + j]


@inlined
def _subtract(x: Floats, rows: Pointer, count: int, breadth: int, dense: Pointer) -> None:
    start = at(x, 0)
    for j in range(breadth):
        for i in range(count):
            start[rows[i] * breadth + j] -= dense[i * breadth + j]
