"""One panel's update of another, straight into the factor: L[B', B] -= L[B', J] L[B, J]^H."""

from cholsolve.kernels.blas import ADJOINT, PLAIN, View, gemm, moved, syrk
from cholsolve.kernels.routines import ABSENT, DenseRoutines, tile_update
from cholsolve.numeric.panel import panel_view
from cholsolve.records import Floats, Ints, Layout, Operands, Record
from cholsolve.runtime.jit import as_int64, inlined
from cholsolve.runtime.pointers import at, prefetch
from cholsolve.symbolic.layout import BLAS_BLOCK, BLAS_DEPTH


@inlined
def rows_of(layout: Layout, update: Record) -> int:
    """How many of the source's rows an update involves."""
    rows: int = layout.panels[update.source].height - update.first_row
    return rows


@inlined
def rows_above(layout: Layout, update: Record, target_row: int) -> int:
    """How many of an update's rows land above a given row of its target."""
    distance, first, end = layout.panels[update.target].height - 1 - target_row, 0, rows_of(layout, update)
    if target_row == 0 or distance < 0:
        return end if target_row else 0
    while first < end:
        middle = (first + end) >> 1
        if layout.relind[update.relind + middle] > distance:
            first = middle + 1
        else:
            end = middle
    return first


@inlined
def prefetch_incoming(layout: Layout, target: Record, position: int) -> None:
    """Ask for what describes the next few updates of a target, which come from all over the tree."""
    last = target.end_incoming - 1
    prefetch(layout.updates, layout.incoming[min(position + 8, last)])
    soon = layout.updates[layout.incoming[min(position + 4, last)]]
    prefetch(layout.panels, soon.source)
    prefetch(layout.relind, soon.relind)


@inlined
def source_rows(layout: Layout, storage: Floats, update: Record) -> View:
    return moved(panel_view(storage, layout.panels[update.source]), update.first_row, 0)


@inlined
def corner_of(storage: Floats, target: Record) -> View:
    """Where relind counts from."""
    return moved(panel_view(storage, target), target.height - 1, target.height - 1)


@inlined
def apply_update(layout: Layout, operands: Operands, routines: DenseRoutines, update: Record) -> None:
    rows = (as_int64(0), rows_of(layout, update))
    upcoming = source_rows(layout, operands.storage, update), rows[0]
    apply_rows(layout, operands, routines, update, rows, upcoming, operands.storage)


@inlined
def apply_rows(
    layout: Layout,
    operands: Operands,
    routines: DenseRoutines,
    update: Record,
    span: tuple[int, int],
    upcoming: tuple[View, int],
    sources: Floats,
) -> None:
    """Apply some rows of an update, from a panel in `sources`. `upcoming` is the next one's source and first row."""
    source = layout.panels[update.source]
    target = layout.panels[update.target]
    rows = source_rows(layout, sources, update)
    corner = corner_of(operands.storage, target)
    sizes = (as_int64(source.width), as_int64(update.columns)) + span
    may_use_blas = routines.blas.gemm != ABSENT and not (source.taper or target.taper)
    if routines.update_tiles == ABSENT or (may_use_blas and _suits_blas(layout.relind, update.relind, sizes)):
        _update_by_blocks(routines, rows, sizes, corner, layout.relind[update.relind :])
    else:
        signs = at(operands.pivoting.signs, source.first_column)
        tile_update(
            routines,
            rows,
            sizes,
            corner,
            at(layout.relind, update.relind),
            upcoming,
            signs,
            (operands.pivoting.upper, operands.pivoting.upper),
        )


@inlined
def _suits_blas(relind: Ints, start: int, sizes: tuple[int, int, int, int]) -> bool:
    """Whether an update is deep enough, and its blocks large enough, for BLAS to beat the tiles."""
    depth, columns, first, end = sizes
    if depth < BLAS_DEPTH or columns < BLAS_BLOCK or relind[start] - relind[start + columns - 1] >= columns:
        return False
    blocks = 1
    for i in range(start + first + 1, start + end):
        blocks += relind[i] + 1 != relind[i - 1]
    return blocks * BLAS_BLOCK <= end - first


@inlined
def _block_end(relind: Ints, first: int, limit: int) -> int:
    """The end of the block that starts at `first`: the run of rows that are consecutive in the target too.

    Past a gap, rows are further apart in the target than in the source, so a binary search finds the first gap.
    """
    end = first + 1
    while end < limit:
        middle = (end + limit) >> 1
        if relind[first] - relind[middle] == middle - first:
            end = middle + 1
        else:
            limit = middle
    return end


@inlined
def _update_by_blocks(
    routines: DenseRoutines, source: View, sizes: tuple[int, int, int, int], corner: View, relind: Ints
) -> None:
    """The paper's loop: a syrk for each block B, and a gemm for each maximal block B' below it."""
    depth, columns, first, end = sizes
    b = 0
    while b < columns:
        b_end = _block_end(relind, b, columns)
        if first == 0:
            syrk(routines.blas, b_end - b, depth, moved(source, b, 0), moved(corner, -relind[b], -relind[b]), 1.0)
        below = max(b_end, first)
        while below < end:
            below_end = _block_end(relind, below, end)
            shape, target = (below_end - below, b_end - b, depth), moved(corner, -relind[below], -relind[b])
            gemm(routines.blas, (PLAIN, ADJOINT), shape, moved(source, below, 0), moved(source, b, 0), target, 1.0)
            below = below_end
        b = b_end
