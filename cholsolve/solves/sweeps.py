"""Triangular solves with the factor, in about 4 nnz(L) flops for each right-hand side.

The solve with L goes subtree by subtree towards the root, and the solve with L^H comes back. Both use one work vector,
which holds the n unknowns in the order of elimination and then the subtrees' slots.
"""

from typing import NamedTuple

import numpy as np

from cholsolve.kernels.blas import clear
from cholsolve.kernels.routines import (
    SolveRoutines,
    pivot_panel,
    sweep_panel,
)
from cholsolve.kernels.symmetric_pivots import AFTER_BACKWARD, AFTER_FORWARD, BEFORE_FORWARD
from cholsolve.records import (
    NONE,
    Floats,
    Ints,
    LowRank,
    MaybeLowRank,
    Pivoting,
    Record,
    Subtrees,
    Table,
)
from cholsolve.runtime.atomics import atomic_add, wait_until
from cholsolve.runtime.jit import as_int64, inlined, kernel, optional
from cholsolve.runtime.pointers import prefetch
from cholsolve.runtime.threads import FINISHED, KERNELS_OWN, claim_task, finish_task
from cholsolve.solves.low_rank import sweep_blocks

FORWARD, BACKWARD, BOTH = 1, 2, 3
ADJOINT = 4  # with any of those, for a factor that has two halves
STARTED = 8  # with BACKWARD: the work vector already holds the result of the forward solve
CHUNK = 8192  # rows of the right-hand side that one task moves
ROWS_AHEAD = 256  # the permutation leads all over the work vector, so it is asked for this early


class TriangularFactor(NamedTuple):
    """A finished factor, as the solves see it."""

    panels: Table
    subtrees: Subtrees
    place: Ints  # of each of the caller's unknowns in the elimination order
    storage: Floats
    reciprocals: Floats
    pivoting: Pivoting
    low_rank: MaybeLowRank


class RightHandSides(NamedTuple):
    """Some right-hand sides. Entry (i, j) of `b` is at i * b_steps[0] + j * b_steps[1], and likewise for `x`."""

    b: Floats
    b_steps: tuple[int, int]
    x: Floats
    x_steps: tuple[int, int]
    columns: int
    halves: int


@kernel
def solve_subtrees(
    counters: Ints,
    factor: TriangularFactor,
    routines: SolveRoutines,
    vectors: RightHandSides,
    work: Floats,
    tallest: int,
) -> None:
    """The tasks: read b in chunks, sweep each subtree forward, sweep them backward in the opposite order, write x."""
    subtrees = factor.subtrees.subtrees
    count, chunks = len(subtrees), -(-len(factor.place) // CHUNK)
    # The end of the work vector holds a dense column for each thread.
    scratch = work[len(work) - tallest * (1 + atomic_add(counters, KERNELS_OWN + 2 * count, 1)) :]
    while True:
        ticket = claim_task(counters, 2 * (chunks + count))
        if ticket == NONE:
            return
        step = ticket - chunks
        if step < 0:
            if not vectors.halves & STARTED:
                read_rows(factor.place, routines.breadth, vectors, work, ticket * CHUNK)
        elif step >= 2 * count:
            wait_until(counters, FINISHED, chunks + 2 * count)
            write_rows(factor.place, routines.breadth, vectors, work, (step - 2 * count) * CHUNK)
        else:
            wait_until(counters, FINISHED, chunks)
            backward = step >= count
            index = 2 * count - 1 - step if backward else step
            if vectors.halves & (BACKWARD if backward else FORWARD):
                if backward:
                    _copy_from_parent(counters, factor, routines.breadth, work, index)
                else:
                    collect_children(counters, factor, routines.breadth, work, subtrees[index])
                sweep_panels(
                    factor,
                    routines,
                    work,
                    scratch,
                    subtrees[index],
                    vectors.halves & ~(FORWARD if backward else BACKWARD),
                )
            atomic_add(counters, KERNELS_OWN + step, 1)
        finish_task(counters)


@kernel
def sweep_subtree(
    factor: TriangularFactor, routines: SolveRoutines, work: Floats, scratch: Floats, index: int, sweep: int
) -> None:
    """One task alone, for a caller that orders them itself."""
    sweep_panels(factor, routines, work, scratch, factor.subtrees.subtrees[index], sweep)


@inlined
def sweep_panels(
    factor: TriangularFactor, routines: SolveRoutines, work: Floats, scratch: Floats, subtree: Record, sweep: int
) -> None:
    backward = sweep & BACKWARD != 0
    half = as_int64(backward != (sweep & ADJOINT != 0))
    arrays = (factor.storage[half * factor.pivoting.upper :], factor.reciprocals, factor.subtrees.rows)
    for step in range(subtree.end - subtree.first):
        index = factor.subtrees.panels[subtree.end - 1 - step if backward else subtree.first + step]
        panel = factor.panels[index]
        if _sweep_if_compressed(factor.low_rank, factor, routines, work, scratch, as_int64(index), backward):
            continue
        if backward:
            _prefetch_earlier(factor, work, routines.breadth, subtree.end - 1 - step)
        if not backward:
            pivot_panel(routines, as_int64(BEFORE_FORWARD), half, panel, factor.pivoting, work)
        sweep_panel(routines, backward, panel, arrays, work, scratch, as_int64(NONE))
        if backward or not factor.pivoting.upper:
            pivot_panel(
                routines, as_int64(AFTER_BACKWARD if backward else AFTER_FORWARD), half, panel, factor.pivoting, work
            )


@optional
def _sweep_if_compressed(
    low_rank: LowRank,
    factor: TriangularFactor,
    routines: SolveRoutines,
    work: Floats,
    scratch: Floats,
    index: int,
    backward: bool,
) -> bool:
    if low_rank.triangles[index] == NONE:
        return False
    panel, rows = factor.panels[index], factor.subtrees.rows
    blocks = low_rank.blocks[low_rank.first_block[index] : low_rank.first_block[index + 1]]
    for turn in range(2):
        if turn == backward:
            arrays = (factor.storage, factor.reciprocals, rows)
            sweep_panel(routines, backward, panel, arrays, work, scratch, low_rank.triangles[index])
        else:
            sweep_blocks(routines, backward, panel, blocks, (factor.storage, rows), work, scratch)
    return True


@inlined
def _prefetch_earlier(factor: TriangularFactor, work: Floats, breadth: int, place: int) -> None:
    """A backward sweep moves down through memory in short upward runs, which the processor's own prefetching cannot
    follow.
    """
    index = factor.subtrees.panels[place]
    panel = factor.panels[index]
    prefetch(factor.panels, index - 8)
    prefetch(factor.panels, index - 9)
    prefetch(factor.subtrees.panels, place - 64)
    for line in range(min(panel.height, 256) // 16 + 1):
        prefetch(factor.subtrees.rows, panel.row_start - 144 - 16 * line)
    for line in range(panel.width // 8 + 1):
        prefetch(work, (panel.first_column - 32 - 8 * line) * breadth)
        prefetch(factor.reciprocals, panel.first_column - 32 - 8 * line)


@kernel
def permute_in(place: Ints, vectors: RightHandSides, work: Floats) -> None:
    for first in range(0, len(place), CHUNK):
        read_rows(place, as_int64(1), vectors, work, first)


@inlined
def read_rows(place: Ints, breadth: int, vectors: RightHandSides, work: Floats, first: int) -> None:
    (down, across), end = vectors.b_steps, min(first + CHUNK, len(place))
    if breadth == 1 and vectors.halves & FORWARD:
        ahead = min(ROWS_AHEAD, len(place) - end)
        for row in range(first, end):
            prefetch(work, place[np.uint64(row + ahead)])
            work[np.uint32(place[np.uint64(row)])] = vectors.b[np.uint64(row * down)]
        return
    for row in range(first, end):
        i = place[np.uint64(row)] if vectors.halves & FORWARD else row
        for j in range(breadth):
            work[np.uint64(i * breadth + j)] = (
                vectors.b[np.uint64(row * down + j * across)] if j < vectors.columns else 0
            )


@inlined
def write_rows(place: Ints, breadth: int, vectors: RightHandSides, work: Floats, first: int) -> None:
    (down, across), end = vectors.x_steps, min(first + CHUNK, len(place))
    if breadth == 1 and vectors.halves & BACKWARD:
        ahead = min(ROWS_AHEAD, len(place) - end)
        for row in range(first, end):
            prefetch(work, place[np.uint64(row + ahead)])
            vectors.x[np.uint64(row * down)] = work[np.uint32(place[np.uint64(row)])]
        return
    for row in range(first, end):
        i = place[np.uint64(row)] if vectors.halves & BACKWARD else row
        for j in range(vectors.columns):
            vectors.x[np.uint64(row * down + j * across)] = work[np.uint64(i * breadth + j)]


@inlined
def collect_children(counters: Ints, factor: TriangularFactor, breadth: int, work: Floats, subtree: Record) -> None:
    """Clear a subtree's slots, and add in what its children have summed in theirs."""
    clear(work, subtree.first_slot * breadth, (subtree.end_slot - subtree.first_slot) * breadth)
    index = subtree.first_child
    while index != NONE:
        wait_until(counters, KERNELS_OWN + index, 1)
        child = factor.subtrees.subtrees[index]
        for slot in range(child.first_slot, child.end_slot):
            origin = factor.subtrees.origin[slot - len(factor.reciprocals)]
            for j in range(breadth):
                work[np.uint64(origin * breadth + j)] += work[np.uint64(slot * breadth + j)]
        index = child.next_sibling


@inlined
def _copy_from_parent(counters: Ints, factor: TriangularFactor, breadth: int, work: Floats, index: int) -> None:
    """Fill a subtree's slots with the unknowns above it, once its parent has solved for them."""
    subtree = factor.subtrees.subtrees[index]
    wait_until(counters, KERNELS_OWN + index, 1)
    if subtree.parent != NONE:
        wait_until(counters, KERNELS_OWN + 2 * len(factor.subtrees.subtrees) - 1 - subtree.parent, 1)
    for slot in range(subtree.first_slot, subtree.end_slot):
        origin = factor.subtrees.origin[slot - len(factor.reciprocals)]
        for j in range(breadth):
            work[np.uint64(slot * breadth + j)] = work[np.uint64(origin * breadth + j)]
