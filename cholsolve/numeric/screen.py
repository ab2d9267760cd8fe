"""Passes over the caller's numbers that look for trouble before anything is overwritten."""

import numpy as np

from cholsolve.kernels.atomics import atomic_min
from cholsolve.kernels.blas import clear
from cholsolve.kernels.jit import lean_kernel
from cholsolve.numeric.team import FAILED, NEVER, claim, finish, new_board, run_together
from cholsolve.records import NONE, Floats, Graph, Ints

CHUNK = 1 << 15
CHUNKS_PER_THREAD = 3


def is_plainly_symmetric(values: Floats, sources: Ints, mirrors: Ints, tolerance: float, threads: int) -> bool:
    """Whether all entries are finite and close to their mirror images relative to their own size.

    That is enough, since |a_ij| <= sqrt(a_ii a_jj), and it needs no look at the diagonal.
    """
    if threads == 1 or len(sources) < 2 * CHUNKS_PER_THREAD * CHUNK:
        return _count_doubts(values, sources, mirrors, tolerance) == 0
    board, chunks = new_board(), -(-len(sources) // CHUNK)
    threads = min(threads, chunks // CHUNKS_PER_THREAD)
    run_together(threads, chunks, _screen_chunks, board, values, sources, mirrors, tolerance)
    return bool(board[FAILED] == NEVER)


@lean_kernel
def _count_doubts(values: Floats, sources: Ints, mirrors: Ints, tolerance: float) -> int:
    doubts = 0
    for k in range(len(sources)):
        entry = values[np.uint64(sources[k])]
        gap = values[np.uint64(mirrors[k])].conjugate() - entry
        doubts += not abs(gap.real) + abs(gap.imag) - tolerance * abs(entry.real) <= 0  # NaN and Inf fail too
    return doubts


@lean_kernel
def _screen_chunks(board: Ints, values: Floats, sources: Ints, mirrors: Ints, tolerance: float) -> None:
    while True:
        chunk = claim(board, -(-len(sources) // CHUNK))
        if chunk == NONE:
            return
        first, end = chunk * CHUNK, (chunk + 1) * CHUNK
        if _count_doubts(values, sources[first:end], mirrors[first:end], tolerance):
            atomic_min(board, FAILED, chunk)
        finish(board)


@lean_kernel
def first_offender(values: Floats, sources: Ints, mirrors: Ints, tolerance: float, lower: Graph) -> int:
    """The first entry that is not finite, or differs from its mirror image by over tolerance sqrt(a_ii a_jj)."""
    for column in range(len(lower.indptr) - 1):
        for k in range(lower.indptr[column], lower.indptr[column + 1]):
            entry = values[sources[k]]
            gap = abs(values[mirrors[k]].conjugate() - entry)
            if not gap - tolerance * abs(entry) <= 0:
                mine, theirs = sources[lower.indptr[column]], sources[lower.indptr[lower.indices[k]]]
                if not gap - tolerance * np.sqrt(abs(values[mine])) * np.sqrt(abs(values[theirs])) <= 0:
                    return k
    return NONE


@lean_kernel
def sum_into_slots(values: Floats, slots: Ints, one_sided: bool, sums: Floats) -> None:
    """Add up duplicates. With only one triangle stored, each value is also its own mirror image."""
    clear(sums, 0, len(sums))
    for entry in range(len(values)):
        if slots[entry] != NONE:
            sums[np.uint64(slots[entry])] += values[entry]
            if one_sided:
                sums[np.uint64(slots[entry] ^ 1)] += values[entry].conjugate()


@lean_kernel
def is_finite(numbers: Floats) -> bool:
    faults = 0
    for k in range(len(numbers)):
        faults += numbers[k] - numbers[k] != 0
    return faults == 0
