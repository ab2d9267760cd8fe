"""The dense routines that a factorization or solve may call, chosen once and passed to it as addresses."""

from functools import cache
from typing import NamedTuple

from cholsolve.kernels.blas import Blas, View
from cholsolve.kernels.factor_tiles import cdiv_by_tiles, update_by_tiles
from cholsolve.kernels.solve_many import VECTORS_PER_ROW, backward_many, forward_many
from cholsolve.kernels.solve_one import backward_one, forward_one
from cholsolve.records import Dtype, Floats, Ints, Record
from cholsolve.runtime.jit import inlined
from cholsolve.runtime.libraries import Library
from cholsolve.runtime.pointers import Pointer, at, call_routine
from cholsolve.runtime.processor import vector_unit

ABSENT = 0


class DenseRoutines(NamedTuple):
    """Either the tiles or BLAS may be ABSENT. With both, BLAS takes the large blocks."""

    update_tiles: int
    cdiv_tiles: int
    blas: Blas


class SolveRoutines(NamedTuple):
    """A panel's forward and backward solve, for a work vector with `breadth` numbers per unknown."""

    forward: int
    backward: int
    breadth: int
    prefetches: bool


@cache
def dense_routines(dtype: Dtype, relind: Dtype, tiles: bool, library: Library | None) -> DenseRoutines:
    blas = Blas(ABSENT, ABSENT, ABSENT, ABSENT) if library is None else Blas(*library.routines(dtype))
    return (
        DenseRoutines(update_by_tiles(dtype, relind), cdiv_by_tiles(dtype), blas)
        if tiles
        else DenseRoutines(ABSENT, ABSENT, blas)
    )


@cache
def solve_routines(dtype: Dtype, columns: int, is_cached: bool) -> SolveRoutines:
    """The routines for as many of `columns` right-hand sides as one pass over L can take."""
    if columns == 1:
        return SolveRoutines(forward_one(dtype), backward_one(dtype), 1, not is_cached)
    lanes = vector_unit().bytes // dtype.itemsize
    breadth = lanes * min(-(-columns // lanes), VECTORS_PER_ROW)
    return SolveRoutines(forward_many(dtype), backward_many(dtype), breadth, not is_cached)


@inlined
def tile_update(
    routines: DenseRoutines,
    source: View,
    sizes: tuple[int, int, int, int],
    corner: View,
    relind: Pointer,
    upcoming: tuple[View, int],
) -> None:
    """`sizes` are the source's width, the columns updated, and the first and end of the rows updated.

    `upcoming` is the next update's source and first row, as a hint.
    """
    target, hint = (corner.start, corner.stride, relind), (upcoming[0].start, upcoming[0].stride, upcoming[1])
    call_routine(routines.update_tiles, (source.start, source.stride) + sizes + target + hint)


@inlined
def tile_cdiv(
    routines: DenseRoutines, panel: View, sizes: tuple[int, int, int], reciprocals: Floats, first: int
) -> None:
    """`sizes` are the panel's width, and the first and end of the rows to finish."""
    call_routine(routines.cdiv_tiles, (panel.start, panel.stride) + sizes + (at(reciprocals, first),))


@inlined
def sweep_panel(
    routines: SolveRoutines,
    backward: bool,
    panel: Record,
    factor: tuple[Floats, Floats, Ints],
    x: Floats,
    scratch: Floats,
) -> None:
    """`factor` is the storage, the reciprocal pivots, and the rows' places in `x`."""
    storage, reciprocals, rows = factor
    shape = (at(storage, panel.offset), panel.stride, panel.width, panel.height, at(rows, panel.row_start))
    # Short columns defeat the processor's own prefetching, so look past those that are being read.
    lead = (8 * panel.stride + 1024) * (-1 if backward else 1) * routines.prefetches
    vectors = (at(reciprocals, panel.first_column), at(x, 0), at(scratch, 0), routines.breadth, lead)
    call_routine(routines.backward if backward else routines.forward, shape + vectors)
