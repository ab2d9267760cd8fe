"""Triangular solves with the factor, in about 4 nnz(L) flops for each right-hand side.

The solve with L goes subtree by subtree towards the root, and the solve with L^H comes back. Both use one work vector,
which holds the n unknowns in the order of elimination and then the subtrees' slots.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cholsolve.kernels.blas import clear
from cholsolve.kernels.routines import (
    SolveRoutines,
    pivot_panel,
    solve_routines,
    sweep_panel,
    with_products,
)
from cholsolve.kernels.symmetric_pivots import AFTER_BACKWARD, AFTER_FORWARD, BEFORE_FORWARD
from cholsolve.records import (
    DEFINITE,
    NONE,
    SLACK,
    Dtype,
    Floats,
    Ints,
    Layout,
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
from cholsolve.runtime.threads import FINISHED, KERNELS_OWN, claim_task, finish_task, new_counters, run_together
from cholsolve.solves.low_rank import SWEEP_ROOM, sweep_blocks

FORWARD, BACKWARD, BOTH = 1, 2, 3
ADJOINT = 4  # with any of those, for a factor that has two halves
BYTES_PER_THREAD = 2 << 20  # of L; waking a thread must be worth it
CHUNK = 8192  # rows of the right-hand side that one task moves
ROWS_AHEAD = 256  # the permutation leads all over the work vector, so it is asked for this early
FEW = 2  # up to this many right-hand sides go one by one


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


class TriangularSolver:
    """Solves with one factor, for any number of callers at once. Each borrows a work vector."""

    def __init__(self, factor: TriangularFactor, threads: int, form: int = DEFINITE) -> None:
        self._factor, self.dtype, self._form = factor, factor.storage.dtype, form
        self._subtrees = len(factor.subtrees.subtrees)
        self._length = len(factor.place) + len(factor.subtrees.origin)
        self._tallest = _whole_lines(int(factor.panels["height"].max(initial=0)) + SLACK)
        self._is_compressed = bool(factor.low_rank)
        self._tallest = max(self._tallest, SWEEP_ROOM * self._is_compressed)
        self._most_threads = min(threads, (self._subtrees + 1) // 2)
        self._one_piece: TriangularFactor | None = None
        self._spare: list[Floats] = []
        self._spare.append(self._borrow(1))

    def solve(self, b: Floats, x: Floats, halves: int) -> None:
        def routines_for(columns: int) -> SolveRoutines:
            return solve_routines(self.dtype, columns, self._form)

        if b.ndim == 1:
            self._run(RightHandSides(b, (1, 0), x, (1, 0), 1, halves), routines_for(1))
            return
        for vectors in in_passes(b, x, halves, lambda left: 1 if left <= FEW else routines_for(left).breadth):
            self._run(vectors, routines_for(vectors.columns))

    def in_one_piece(self, layout: Layout) -> TriangularFactor:
        """The factor without slots, so that any panels can be swept on a work vector of just the unknowns."""
        if self._one_piece is None:
            rows = np.append(layout.rows, np.zeros(SLACK, np.int32))
            panels = np.arange(len(layout.panels), dtype=np.int32)
            self._one_piece = self._factor._replace(subtrees=self._factor.subtrees._replace(rows=rows, panels=panels))
        return self._one_piece

    def reciprocals(self) -> Floats:
        return self._factor.reciprocals.real[self._factor.place].astype(float)

    def _run(self, vectors: RightHandSides, routines: SolveRoutines) -> None:
        work = self._borrow(routines.breadth)
        routines = with_products(routines, self.dtype) if self._is_compressed else routines
        traffic = self._factor.storage.nbytes * (1 + routines.breadth // 4)
        threads = max(min(self._most_threads, traffic // BYTES_PER_THREAD), 1)
        counters = new_counters(2 * self._subtrees + 1)
        steps = 2 * (self._subtrees + -(-len(self._factor.place) // CHUNK))
        run_together(threads, steps, _solve_subtrees, counters, self._factor, routines, vectors, work, self._tallest)
        self._spare.append(work)

    def _borrow(self, breadth: int) -> Floats:
        size = _whole_lines(self._length * breadth) + self._most_threads * self._tallest
        try:
            work = self._spare.pop()
        except IndexError:
            return aligned_empty(size, self.dtype)
        return work if len(work) >= size else aligned_empty(size, self.dtype)


def aligned_empty(size: int, dtype: Dtype) -> Floats:
    """An uninitialized array that starts on a cache line."""
    room = np.empty(size + 64 // dtype.itemsize, dtype)
    skipped = -room.ctypes.data % 64 // dtype.itemsize
    return room[skipped : skipped + size]


def _whole_lines(size: int) -> int:
    """Rounded up to whole cache lines, in any dtype."""
    return -(-size // 16) * 16


def in_passes(b: Floats, x: Floats, halves: int, breadth_for: Callable[[int], int]) -> Iterator[RightHandSides]:
    """`breadth_for` says how many of the columns that are left one pass can take."""
    (flat_b, b_steps), (flat_x, x_steps), done = _flattened(b), _flattened(x), 0
    while left := b.shape[1] - done:
        columns = min(breadth_for(left), left)
        yield RightHandSides(
            flat_b[done * b_steps[1] :], b_steps, flat_x[done * x_steps[1] :], x_steps, columns, halves
        )
        done += columns


def _flattened(matrix: Floats) -> tuple[Floats, tuple[int, int]]:
    return matrix.ravel("K"), (1, len(matrix)) if matrix.flags.f_contiguous else (matrix.shape[1], 1)


@kernel
def _solve_subtrees(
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
                    _collect_children(counters, factor, routines.breadth, work, subtrees[index])
                _sweep(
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
    _sweep(factor, routines, work, scratch, factor.subtrees.subtrees[index], sweep)


@inlined
def _sweep(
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
def _collect_children(counters: Ints, factor: TriangularFactor, breadth: int, work: Floats, subtree: Record) -> None:
    """Clear a subtree's slots, and add in what its children have summed in theirs."""
    clear(work, subtree.first_slot * breadth, (subtree.end_slot - subtree.first_slot) * breadth)
    index = subtree.first_child
    while index != NONE:
        wait_until(counters, KERNELS_OWN + index, 1)
        child = factor.subtrees.subtrees[index]
        for slot in range(child.first_slot, child.end_slot):
            origin = factor.subtrees.origin[slot - len(factor.place)]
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
        origin = factor.subtrees.origin[slot - len(factor.place)]
        for j in range(breadth):
            work[np.uint64(slot * breadth + j)] = work[np.uint64(origin * breadth + j)]
