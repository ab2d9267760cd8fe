"""Triangular solves with the factor: branch by branch towards the root for L, and back for L^H."""

from typing import NamedTuple

import numpy as np

from cholsolve.kernels.blas import clear
from cholsolve.kernels.routines import Sweeps, sweep_panel, sweeps_for
from cholsolve.records import NONE, SLACK, Branches, Dtype, Floats, Ints, Record, Table
from cholsolve.runtime.atomics import atomic_add, wait_until
from cholsolve.runtime.jit import inlined, lean_kernel
from cholsolve.runtime.pointers import prefetch
from cholsolve.runtime.threads import FINISHED, OWN, claim, finish, new_board, run_together

FORWARD, BACKWARD, BOTH = 1, 2, 3
BYTES_PER_THREAD = 2 << 20  # of L; waking a thread must be worth it
CACHED_BYTES = 12 << 20  # prefetching only slows a smaller factor down
CHUNK = 8192  # rows of the right-hand side that one task moves
FEW = 2  # up to this many right-hand sides go one by one


class Triangle(NamedTuple):
    """A finished factor, as the solves see it."""

    panels: Table
    branches: Branches
    place: Ints  # of each of the caller's unknowns in the elimination order
    storage: Floats
    reciprocals: Floats


class Job(NamedTuple):
    """Some right-hand sides. Entry (i, j) of `b` is at i * b_steps[0] + j * b_steps[1], and likewise for `x`."""

    b: Floats
    b_steps: tuple[int, int]
    x: Floats
    x_steps: tuple[int, int]
    columns: int
    halves: int


class Solver:
    """Solves with one factor, for any number of callers at once. Each borrows a work vector."""

    def __init__(self, triangle: Triangle, threads: int) -> None:
        self._triangle, self.dtype = triangle, triangle.storage.dtype
        self._branches = len(triangle.branches.branches)
        self._length = len(triangle.place) + len(triangle.branches.origin)
        self._tallest = _whole_lines(int(triangle.panels["height"].max(initial=0)) + SLACK)
        self._most_threads = min(threads, (self._branches + 1) // 2)
        self._is_cached = triangle.storage.nbytes < CACHED_BYTES
        self._spare: list[Floats] = []
        self._spare.append(self._borrow(1))

    def solve(self, b: Floats, x: Floats, halves: int) -> None:
        """Both are contiguous, in either order, and of one shape. They may be one array."""
        if b.ndim == 1:
            self._run(Job(b, (1, 0), x, (1, 0), 1, halves), sweeps_for(self.dtype, 1, self._is_cached))
            return
        (flat_b, b_steps), (flat_x, x_steps) = _flattened(b), _flattened(x)
        done, total = 0, b.shape[1]
        while done < total:
            sweeps = sweeps_for(self.dtype, 1 if total - done <= FEW else total - done, self._is_cached)
            columns = min(sweeps.breadth, total - done)
            self._run(
                Job(flat_b[done * b_steps[1] :], b_steps, flat_x[done * x_steps[1] :], x_steps, columns, halves), sweeps
            )
            done += columns

    def reciprocals(self) -> Floats:
        """1 / diag(L) in double precision, in the caller's numbering."""
        return self._triangle.reciprocals.real[self._triangle.place].astype(float)

    def _run(self, job: Job, sweeps: Sweeps) -> None:
        work = self._borrow(sweeps.breadth)
        traffic = self._triangle.storage.nbytes * (1 + sweeps.breadth // 4)
        threads = max(min(self._most_threads, traffic // BYTES_PER_THREAD), 1)
        board, steps = new_board(2 * self._branches + 1), 2 * (self._branches + -(-len(self._triangle.place) // CHUNK))
        run_together(threads, steps, _solve_branches, board, self._triangle, sweeps, job, work, self._tallest)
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


def _flattened(matrix: Floats) -> tuple[Floats, tuple[int, int]]:
    return matrix.ravel("K"), (1, len(matrix)) if matrix.flags.f_contiguous else (matrix.shape[1], 1)


@lean_kernel
def _solve_branches(board: Ints, triangle: Triangle, sweeps: Sweeps, job: Job, work: Floats, tallest: int) -> None:
    """The tasks: read b in chunks, sweep each branch forward, sweep them backward in the opposite order, write x."""
    branches = triangle.branches.branches
    count, chunks = len(branches), -(-len(triangle.place) // CHUNK)
    # The end of the work vector holds a dense column for each thread.
    scratch = work[len(work) - tallest * (1 + atomic_add(board, OWN + 2 * count, 1)) :]
    while True:
        ticket = claim(board, 2 * (chunks + count))
        if ticket == NONE:
            return
        step = ticket - chunks
        if step < 0:
            _read_rows(triangle.place, sweeps.breadth, job, work, ticket * CHUNK)
        elif step >= 2 * count:
            wait_until(board, FINISHED, chunks + 2 * count)
            _write_rows(triangle.place, sweeps.breadth, job, work, (step - 2 * count) * CHUNK)
        else:
            wait_until(board, FINISHED, chunks)
            backward = step >= count
            index = 2 * count - 1 - step if backward else step
            if job.halves & (BACKWARD if backward else FORWARD):
                if backward:
                    _copy_from_parent(board, triangle, sweeps.breadth, work, index)
                else:
                    _collect_children(board, triangle, sweeps.breadth, work, branches[index])
                _sweep(triangle, sweeps, work, scratch, branches[index], backward)
            atomic_add(board, OWN + step, 1)
        finish(board)


@inlined
def _sweep(triangle: Triangle, sweeps: Sweeps, work: Floats, scratch: Floats, branch: Record, backward: bool) -> None:
    factor = (triangle.storage, triangle.reciprocals, triangle.branches.rows)
    for step in range(branch.end - branch.first):
        panel = triangle.panels[triangle.branches.panels[branch.end - 1 - step if backward else branch.first + step]]
        if backward and sweeps.prefetches:
            _prefetch_earlier(triangle, work, sweeps.breadth, panel)
        sweep_panel(sweeps, backward, panel, factor, work, scratch)


@inlined
def _prefetch_earlier(triangle: Triangle, work: Floats, breadth: int, panel: Record) -> None:
    """A backward sweep reads each short list forwards, which hides from the processor where it is heading."""
    for line in range(min(panel.height, 256) // 16 + 1):
        prefetch(triangle.branches.rows, panel.row_start - 144 - 16 * line)
    for line in range(panel.width // 8 + 1):
        prefetch(work, (panel.first_column - 32 - 8 * line) * breadth)
        prefetch(triangle.reciprocals, panel.first_column - 32 - 8 * line)


@inlined
def _read_rows(place: Ints, breadth: int, job: Job, work: Floats, first: int) -> None:
    down, across = job.b_steps
    for row in range(first, min(first + CHUNK, len(place))):
        i = place[np.uint64(row)] if job.halves & FORWARD else row
        if breadth == 1:
            work[np.uint64(i)] = job.b[np.uint64(row * down)]
            continue
        for j in range(breadth):
            work[np.uint64(i * breadth + j)] = job.b[np.uint64(row * down + j * across)] if j < job.columns else 0


@inlined
def _write_rows(place: Ints, breadth: int, job: Job, work: Floats, first: int) -> None:
    down, across = job.x_steps
    for row in range(first, min(first + CHUNK, len(place))):
        i = place[np.uint64(row)] if job.halves & BACKWARD else row
        if breadth == 1:
            job.x[np.uint64(row * down)] = work[np.uint64(i)]
            continue
        for j in range(job.columns):
            job.x[np.uint64(row * down + j * across)] = work[np.uint64(i * breadth + j)]


@inlined
def _collect_children(board: Ints, triangle: Triangle, breadth: int, work: Floats, branch: Record) -> None:
    clear(work, branch.first_slot * breadth, (branch.end_slot - branch.first_slot) * breadth)
    index = branch.first_child
    while index != NONE:
        wait_until(board, OWN + index, 1)
        child = triangle.branches.branches[index]
        for slot in range(child.first_slot, child.end_slot):
            origin = triangle.branches.origin[slot - len(triangle.place)]
            for j in range(breadth):
                work[np.uint64(origin * breadth + j)] += work[np.uint64(slot * breadth + j)]
        index = child.next_sibling


@inlined
def _copy_from_parent(board: Ints, triangle: Triangle, breadth: int, work: Floats, index: int) -> None:
    branch = triangle.branches.branches[index]
    wait_until(board, OWN + index, 1)
    if branch.parent != NONE:
        wait_until(board, OWN + 2 * len(triangle.branches.branches) - 1 - branch.parent, 1)
    for slot in range(branch.first_slot, branch.end_slot):
        origin = triangle.branches.origin[slot - len(triangle.place)]
        for j in range(breadth):
            work[np.uint64(slot * breadth + j)] = work[np.uint64(origin * breadth + j)]
