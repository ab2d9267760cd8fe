"""One pass over the values that shows them to be finite and symmetric, before anything is overwritten."""

from itertools import pairwise

import numpy as np

from cholsolve.records import NONE, Floats, Index, Ints, Symmetry
from cholsolve.runtime.atomics import atomic_min
from cholsolve.runtime.jit import as_int64, inlined, kernel
from cholsolve.runtime.pointers import prefetch
from cholsolve.runtime.threads import FAILED, NO_COLUMN, WEAK, claim_task, finish_task, new_counters, run_together

CHUNK = 1 << 15  # entries
CHUNKS_PER_THREAD = 4
SAMPLE_GAP = 64  # entries
ALIKE = 1e8  # the ratio up to which two diagonal entries are taken to be in the same units
AHEAD = np.uint64(32)  # mirror images lie all over memory, so they are asked for this many entries early


class SymmetryCheck:
    """The quick test of symmetry, which nearly every symmetric matrix passes. `first_asymmetry` judges the others.

    A pair passes if it differs by at most the tolerance times its own size, or the smaller of two like diagonals.
    """

    def __init__(self, symmetry: Symmetry, threads: int) -> None:
        indptr = symmetry.indptr
        self._chunks = int(indptr[-1]) // CHUNK + 1
        self._threads = max(min(threads, self._chunks // CHUNKS_PER_THREAD), 1)
        first_row = indptr[:-1].searchsorted(np.arange(0, CHUNK * (self._chunks + 1), CHUNK))
        first_mirror = np.zeros(len(first_row), np.int64)
        for chunk, (first, end) in enumerate(pairwise(first_row[:-1].tolist()), 1):
            above = indptr[first + 1 : end + 1] - symmetry.diagonal[first:end] - 1
            first_mirror[chunk] = first_mirror[chunk - 1] + above.sum()
        samples = np.arange(0, indptr[-1], SAMPLE_GAP, dtype=symmetry.diagonal.dtype)
        sampled_rows = symmetry.diagonal.searchsorted(samples)
        self._pattern = (*symmetry, first_row, first_mirror, sampled_rows.astype(np.int32))
        self.was_lenient = False  # whether some pair passed only beside the diagonals, the last time

    def fails(self, values: Floats, tolerance: float, hermitian: bool) -> bool:
        """Whether the canonical `values` are not finite, or not plainly symmetric."""
        counters = new_counters()
        run_together(self._threads, self._chunks, _check_chunks, counters, self._pattern, values, tolerance, hermitian)
        self.was_lenient = bool(counters.item(WEAK) != NO_COLUMN)
        return bool(counters.item(FAILED) != NO_COLUMN)


@kernel
def _check_chunks(counters: Ints, pattern: tuple[Ints, ...], values: Floats, tolerance: float, hermitian: bool) -> None:
    indptr, diagonal, mirrors, first_row, first_mirror, sampled_rows = pattern
    while True:
        chunk = claim_task(counters, len(first_row) - 1)
        if chunk == NONE:
            return
        k, is_lenient = np.uint64(first_mirror[chunk]), False
        for i in range(np.uint64(first_row[chunk]), np.uint64(first_row[chunk + 1])):
            own = values[np.uint64(diagonal[i])]
            # NaN and Inf fail all these tests.
            if not hermitian * abs(own.imag) - tolerance * abs(own.real) <= 0 * own.real:
                atomic_min(counters, FAILED, diagonal[i])
            first, end, gaps = np.uint64(diagonal[i] + 1), np.uint64(indptr[i + np.uint64(1)]), 0.0
            ahead = min(AHEAD, np.uint64(len(mirrors)) - k - (end - first))
            for at in range(first, end):
                prefetch(values, mirrors[k + ahead])
                gap, k = _mirrored(values[np.uint64(mirrors[k])], hermitian) - values[at], k + np.uint64(1)
                gaps += abs(gap.real) + abs(gap.imag)
            if gaps == 0:
                continue
            for at in range(first, end):
                mirror = np.uint64(mirrors[k - (end - at)])
                gap = abs(_mirrored(values[mirror], hermitian) - values[at])
                if gap - tolerance * abs(values[at].real) <= 0:
                    continue
                j, is_lenient = _row_below(diagonal, sampled_rows, mirror), True
                mine, other = abs(own.real), abs(values[np.uint64(diagonal[j])].real)
                is_small = gap - tolerance * min(mine, other) <= 0 and max(mine, other) <= ALIKE * min(mine, other)
                if not (is_small and _is_coupled(pattern, values, i) and _is_coupled(pattern, values, j)):
                    atomic_min(counters, FAILED, np.int64(at))
        if is_lenient:
            atomic_min(counters, WEAK, 0)
        finish_task(counters)


@inlined
def _mirrored(value: complex, hermitian: bool) -> complex:
    return value.conjugate() if hermitian else value


@inlined
def _row_below(diagonal: Ints, sampled_rows: Ints, place: Index) -> Index:
    """The row that holds an entry of the lower triangle."""
    row = as_int64(sampled_rows[place // np.uint64(SAMPLE_GAP)])
    while diagonal[np.uint64(row)] < as_int64(place):
        row += 1
    return np.uint64(row)


@inlined
def _is_coupled(pattern: tuple[Ints, ...], values: Floats, row: Index) -> bool:
    """Whether a row holds a nonzero beside its diagonal entry, which a Dirichlet row does not."""
    indptr, diagonal = pattern[0], pattern[1]
    at, end = indptr[row], indptr[row + np.uint64(1)]
    while at < end and (at == diagonal[row] or values[at] == 0):
        at += 1
    return bool(at < end)
