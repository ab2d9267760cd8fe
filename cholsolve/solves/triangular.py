"""Running the triangular solves: their work vectors, their threads, and passes over many right-hand sides."""

from collections.abc import Callable, Iterator

import numpy as np

from cholsolve.kernels.routines import (
    SolveRoutines,
    solve_routines,
    with_products,
)
from cholsolve.records import (
    DEFINITE,
    SLACK,
    Floats,
    Layout,
)
from cholsolve.runtime.scratch import aligned_empty
from cholsolve.runtime.threads import new_counters, run_together
from cholsolve.solves.head_start import Countdown, HeadStart, countdown_for
from cholsolve.solves.low_rank import SWEEP_ROOM
from cholsolve.solves.sweeps import (
    BACKWARD,
    CHUNK,
    FORWARD,
    STARTED,
    RightHandSides,
    TriangularFactor,
    permute_in,
    solve_subtrees,
)

BYTES_PER_THREAD = 2 << 20  # of L; waking a thread must be worth it
FEW = 2  # up to this many right-hand sides go one by one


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
        self._countdown: Countdown | None = None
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

    def head_start(self, b: Floats) -> HeadStart:
        """For a factorization that is about to run. `b` is one plain vector of the solver's dtype."""
        factor, work = self._factor, self._borrow(1)
        subtree_of, counts = self._countdown = self._countdown or countdown_for(factor.panels, factor.subtrees)
        permute_in(factor.place, RightHandSides(b, (1, 0), b, (1, 0), 1, FORWARD), work)
        progress = Countdown(subtree_of, counts.copy()), new_counters(self._subtrees)
        return HeadStart(factor.subtrees, *progress, solve_routines(self.dtype, 1, self._form), work, self._tallest)

    def finish(self, start: HeadStart) -> Floats:
        """The solution, once that factorization has succeeded."""
        x = np.empty(len(self._factor.place), self.dtype)
        self._run(RightHandSides(x, (1, 0), x, (1, 0), 1, BACKWARD | STARTED), start.routines, start.work)
        return x

    def in_one_piece(self, layout: Layout) -> TriangularFactor:
        """The factor without slots, so that any panels can be swept on a work vector of just the unknowns."""
        if self._one_piece is None:
            rows = np.append(layout.rows, np.zeros(SLACK, np.int32))
            panels = np.arange(len(layout.panels), dtype=np.int32)
            self._one_piece = self._factor._replace(subtrees=self._factor.subtrees._replace(rows=rows, panels=panels))
        return self._one_piece

    def reciprocals(self) -> Floats:
        return self._factor.reciprocals.real[self._factor.place].astype(float)

    def _run(self, vectors: RightHandSides, routines: SolveRoutines, work: Floats | None = None) -> None:
        work = self._borrow(routines.breadth) if work is None else work
        routines = with_products(routines, self.dtype) if self._is_compressed else routines
        traffic = self._factor.storage.nbytes * (1 + routines.breadth // 4)
        threads = max(min(self._most_threads, traffic // BYTES_PER_THREAD), 1)
        counters = new_counters(2 * self._subtrees + 1)
        steps = 2 * (self._subtrees + -(-len(self._factor.place) // CHUNK))
        run_together(threads, steps, solve_subtrees, counters, self._factor, routines, vectors, work, self._tallest)
        self._spare.append(work)

    def _borrow(self, breadth: int) -> Floats:
        size = _whole_lines(self._length * breadth) + self._most_threads * self._tallest
        try:
            work = self._spare.pop()
        except IndexError:
            return aligned_empty(size, self.dtype)
        return work if len(work) >= size else aligned_empty(size, self.dtype)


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
