"""The dense routines that a factorization or solve may call, chosen once and passed to it as addresses."""

from functools import cache
from typing import NamedTuple

from cholsolve.kernels.blas import Blas, View
from cholsolve.kernels.compression import compress_block
from cholsolve.kernels.factor_tiles import cdiv_by_tiles, update_by_tiles
from cholsolve.kernels.lu_pivots import pivot_rows_or_columns
from cholsolve.kernels.pivoting import symmetric_cdiv, unsymmetric_cdiv
from cholsolve.kernels.products import dots_by_tiles, multiply_by_tiles
from cholsolve.kernels.solve_many import backward_many, forward_many
from cholsolve.kernels.solve_one import backward_one, forward_one
from cholsolve.kernels.symmetric_pivots import pivot_unknowns
from cholsolve.records import (
    DEFINITE,
    FLAGS_PER_COLUMN,
    NONE,
    UNSYMMETRIC,
    Dtype,
    Floats,
    Ints,
    Pivoting,
    Record,
)
from cholsolve.runtime.jit import inlined
from cholsolve.runtime.libraries import Library
from cholsolve.runtime.pointers import Pointer, at, call_routine
from cholsolve.runtime.processor import vector_unit

ABSENT = 0
UNREAD = 0  # in place of the form, which each routine was compiled for


class DenseRoutines(NamedTuple):
    """Either the tiles or BLAS may be ABSENT. With both, BLAS takes the large blocks."""

    update_tiles: int
    cdiv_tiles: int
    blas: Blas
    pivoted_cdiv: int = ABSENT  # which an indefinite factor calls, and which then calls `cdiv_tiles`
    multiply: int = ABSENT  # these two are for compressed panels
    compress: int = ABSENT


class SolveRoutines(NamedTuple):
    """A panel's forward and backward solve, for a work vector with `breadth` numbers per unknown."""

    forward: int
    backward: int
    breadth: int
    pivots: int  # ABSENT for a definite factor
    multiply: int = ABSENT  # these two are for compressed panels
    dots: int = ABSENT


@cache
def dense_routines(dtype: Dtype, relind: Dtype, tiles: bool, library: Library | None) -> DenseRoutines:
    blas = Blas(ABSENT, ABSENT, ABSENT, ABSENT) if library is None else Blas(*library.routines(dtype))
    if tiles:
        return DenseRoutines(update_by_tiles(dtype, relind), cdiv_by_tiles(dtype), blas)
    return DenseRoutines(ABSENT, ABSENT, blas)


@cache
def indefinite_routines(dtype: Dtype, relind: Dtype, form: int) -> DenseRoutines:
    """BLAS has no product with signs in the middle, so tiles do everything."""
    cdiv, form = (unsymmetric_cdiv, DEFINITE) if form == UNSYMMETRIC else (symmetric_cdiv, form)
    tiles = update_by_tiles(dtype, relind, form), cdiv_by_tiles(dtype, form=form)
    return DenseRoutines(*tiles, Blas(ABSENT, ABSENT, ABSENT, ABSENT), cdiv(dtype, form=form))


@cache
def solve_routines(dtype: Dtype, columns: int, form: int) -> SolveRoutines:
    """The routines for as many of `columns` right-hand sides as one pass over L can take."""
    pivots = (
        ABSENT
        if form == DEFINITE
        else (pivot_rows_or_columns if form == UNSYMMETRIC else pivot_unknowns)(dtype, form=form)
    )
    if columns == 1:
        return SolveRoutines(forward_one(dtype), backward_one(dtype), 1, pivots)
    lanes = vector_unit().bytes // dtype.itemsize
    breadth = lanes * min(-(-columns // lanes), vector_unit().solve_vectors)
    return SolveRoutines(forward_many(dtype), backward_many(dtype), breadth, pivots)


def with_compression(routines: DenseRoutines, dtype: Dtype) -> DenseRoutines:
    return routines._replace(multiply=multiply_by_tiles(dtype), compress=compress_block(dtype))


def with_products(routines: SolveRoutines, dtype: Dtype) -> SolveRoutines:
    return routines._replace(multiply=multiply_by_tiles(dtype), dots=dots_by_tiles(dtype))


@inlined
def tile_update(
    routines: DenseRoutines,
    source: View,
    sizes: tuple[int, int, int, int],
    corner: View,
    relind: Pointer,
    upcoming: tuple[View, int],
    signs: Pointer,
    uppers: tuple[int, int],
) -> None:
    """`sizes` are the source's width, the columns updated, and the first and end of the rows updated.

    `upcoming` is the next update's source and first row, as a hint. `uppers` are the offsets of the source's and the
    target's second halves, or 0.
    """
    (next_source, next_row), (source_upper, target_upper) = upcoming, uppers
    for half in range(1 + (target_upper != 0)):
        operands = (at(source.start, half * source_upper), source_upper * (1 - 2 * half), source.stride, source.taper)
        target = (at(corner.start, half * target_upper), corner.stride, corner.taper, relind)
        hint = (at(next_source.start, half * source_upper), next_source.stride, next_source.taper, next_row)
        call_routine(routines.update_tiles, operands + sizes + target + hint + (signs, UNREAD))


@inlined
def tile_cdiv(
    routines: DenseRoutines,
    panel: View,
    sizes: tuple[int, int, int, int],
    reciprocals: Floats,
    pivoting: Pivoting,
    first: int,
) -> None:
    """`sizes` are its second half's offset, its width, and the first and end row. `first` is its first column."""
    start, rest = (panel.start, sizes[0], panel.stride), sizes[1:] + (at(reciprocals, first), at(pivoting.signs, first))
    if routines.pivoted_cdiv == ABSENT:
        call_routine(routines.cdiv_tiles, start + (panel.taper,) + rest + (UNREAD,))
    else:
        findings = at(pivoting.findings, FLAGS_PER_COLUMN * first)
        others = (at(pivoting.backup, 0), at(pivoting.limits, 0))
        pivots = pivots_of(pivoting, first)[:3] + (findings,)
        call_routine(routines.pivoted_cdiv, start + rest + pivots + others + (routines.cdiv_tiles, UNREAD))


@inlined
def pivots_of(pivoting: Pivoting, first: int) -> tuple[Pointer, ...]:
    """As `pivot_unknowns` takes them, for the panel that begins at a column."""
    return (
        at(pivoting.swaps, first),
        at(pivoting.row_swaps, first),
        at(pivoting.turns, first),
        at(pivoting.signs, first),
    )


@inlined
def pivot_panel(routines: SolveRoutines, stage: int, half: int, panel: Record, pivoting: Pivoting, x: Floats) -> None:
    """Call `pivot_unknowns`, if the factor has pivots."""
    if routines.pivots != ABSENT:
        unknowns = (at(x, panel.first_column * routines.breadth), routines.breadth, panel.width)
        call_routine(routines.pivots, unknowns + pivots_of(pivoting, panel.first_column) + (stage, half, UNREAD))


@inlined
def sweep_panel(
    routines: SolveRoutines,
    backward: bool,
    panel: Record,
    factor: tuple[Floats, Floats, Ints],
    x: Floats,
    scratch: Floats,
    triangle: int,
) -> None:
    """`factor` is the storage, the reciprocal pivots, and the rows' places in `x`.

    With the offset of a compressed panel's `triangle`, it sweeps only that.
    """
    storage, reciprocals, rows = factor
    offset, stride, height = (
        (panel.offset, panel.stride, panel.height) if triangle == NONE else (triangle, panel.width, panel.width)
    )
    shape = (at(storage, offset), stride, panel.taper, panel.width, height, at(rows, panel.row_start))
    # Short columns defeat the processor's own prefetching, so look past those that are being read.
    lead = (8 * stride + 256) * (-1 if backward else 1)
    vectors = (at(reciprocals, panel.first_column), at(x, 0), at(scratch, 0), routines.breadth, lead)
    call_routine(routines.backward if backward else routines.forward, shape + vectors)
