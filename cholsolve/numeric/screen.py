"""Passes over the caller's numbers that look for trouble before anything is overwritten."""

from itertools import pairwise

import numpy as np

from cholsolve.kernels.atomics import atomic_min
from cholsolve.kernels.jit import inlined, lean_kernel
from cholsolve.kernels.pointers import prefetch
from cholsolve.numeric.team import FAILED, NEVER, claim, finish, new_board, run_together
from cholsolve.records import NONE, Floats, Index, Ints, Symmetry

CHUNK = 1 << 15  # entries
CHUNKS_PER_THREAD = 4
SIGNPOST_GAP = 64  # entries
AHEAD = np.uint64(32)  # mirror images lie all over memory, so they are asked for this many entries early


class Screen:
    """Finds the first entry that is not finite, or is further than tolerance sqrt(a_ii a_jj) from its mirror image."""

    def __init__(self, symmetry: Symmetry, threads: int) -> None:
        indptr = symmetry.indptr
        self._chunks = int(indptr[-1]) // CHUNK + 1
        self._threads = max(min(threads, self._chunks // CHUNKS_PER_THREAD), 1)
        first_row = np.searchsorted(indptr[:-1], CHUNK * np.arange(self._chunks + 1))
        stretches = (slice(first, end) for first, end in pairwise(first_row))
        first_mirror = np.cumsum([0, *((indptr[1:][rows] - symmetry.diagonal[rows] - 1).sum() for rows in stretches)])
        signposts = np.searchsorted(
            symmetry.diagonal, np.arange(0, indptr[-1], SIGNPOST_GAP, dtype=symmetry.diagonal.dtype)
        )
        self._pattern = (*symmetry, first_row, first_mirror, signposts.astype(np.int32))

    def first_offender(self, values: Floats, tolerance: float) -> int:
        """Its place in the canonical `values`, on or above the diagonal, or NONE."""
        board = new_board()
        run_together(self._threads, self._chunks, _screen, board, self._pattern, values, tolerance)
        place: int = board.item(FAILED)
        return NONE if place == NEVER else place


@lean_kernel
def _screen(board: Ints, pattern: tuple[Ints, ...], values: Floats, tolerance: float) -> None:
    indptr, diagonal, mirrors, first_row, first_mirror, signposts = pattern
    while True:
        chunk = claim(board, len(first_row) - 1)
        if chunk == NONE:
            return
        k = np.uint64(first_mirror[chunk])
        for i in range(np.uint64(first_row[chunk]), np.uint64(first_row[chunk + 1])):
            own = values[np.uint64(diagonal[i])]
            if not abs(own.imag) - tolerance * abs(own.real) <= 0 * own.real:  # NaN and Inf fail all these tests
                atomic_min(board, FAILED, diagonal[i])
            first, end, gaps = np.uint64(diagonal[i] + 1), np.uint64(indptr[i + np.uint64(1)]), 0.0
            ahead = min(AHEAD, np.uint64(len(mirrors)) - k - (end - first))
            for at in range(first, end):
                prefetch(values, mirrors[k + ahead])
                gap, k = values[np.uint64(mirrors[k])].conjugate() - values[at], k + np.uint64(1)
                gaps += abs(gap.real) + abs(gap.imag)
            if gaps == 0:
                continue
            for at in range(first, end):
                mirror = np.uint64(mirrors[k - (end - at)])
                gap = abs(values[mirror].conjugate() - values[at])
                # |a_ij| <= sqrt(a_ii a_jj), so most entries pass without a look at the diagonal.
                if not gap - tolerance * abs(values[at].real) <= 0:
                    scale = np.sqrt(abs(own.real)) * np.sqrt(
                        abs(values[_next_diagonal(diagonal, signposts, mirror)].real)
                    )
                    if not gap - tolerance * scale <= 0:
                        atomic_min(board, FAILED, np.int64(at))
        finish(board)


@inlined
def _next_diagonal(diagonal: Ints, signposts: Ints, place: Index) -> int:
    """The diagonal entry of the row that holds an entry of the lower triangle."""
    row = signposts[place // np.uint64(SIGNPOST_GAP)]
    while diagonal[row] < place:
        row += 1
    return diagonal[row]


@lean_kernel
def add_into_slots(values: Floats, slots: Ints, conjugate: bool, sums: Floats) -> None:
    for entry in range(len(values)):
        if slots[entry] != NONE:
            sums[np.uint64(slots[entry])] += values[entry].conjugate() if conjugate else values[entry]


@lean_kernel
def is_finite(numbers: Floats) -> bool:
    faults = 0
    for k in range(len(numbers)):
        faults += numbers[k] - numbers[k] != 0
    return faults == 0
