"""The patterns that SciPy's calls have met most recently, each with its analysis and its last factor."""

import os
import threading
import weakref
from typing import NamedTuple

import numpy as np

import cholsolve
from cholsolve.inputs.options import whole_number
from cholsolve.inputs.pattern import split_matrix
from cholsolve.records import Sparse

CAPACITY = 8
DEFAULT_BUDGET = 2**30
BYTES_PER_ROW, BYTES_PER_ENTRY = 400, 48  # that an analysis and a copy of the matrix keep, with room to spare


class CacheInfo(NamedTuple):
    """What is remembered, and how many matrices had a known pattern (hits) or a new one (misses)."""

    hits: int
    misses: int
    patterns: int
    bytes: int
    budget: int


class Entry:
    """It is lent to one borrower at a time, and is free again once that object has gone."""

    def __init__(self, A: Sparse, analysis: cholsolve.Analysis | None, borrower: object) -> None:
        self.matrix, self.borrower = A.copy(), weakref.ref(borrower)
        self.analysis = analysis or cholsolve.analyze(self.matrix, form="auto")
        self.factor: cholsolve.Factor | None = None
        self.passes_scipy = False  # whether SciPy has factored a matrix of this pattern that we found singular

    def factored(self, values: np.ndarray) -> cholsolve.Factor:
        factor, self.factor = self.factor, None  # a step that fails leaves none
        if factor is None or not np.array_equal(values, self.matrix.data):
            (own := self.matrix.data)[:] = values
            factor = self.analysis.factor(own) if factor is None else factor.refactor(own)
        self.factor = factor
        return factor

    def fits(self, A: Sparse) -> bool:
        return A.dtype == self.matrix.dtype and split_matrix(A)[0].equals(split_matrix(self.matrix)[0])

    def size(self) -> int:
        size = BYTES_PER_ROW * self.analysis.n + BYTES_PER_ENTRY * self.matrix.nnz
        if (factor := self.factor) is not None:
            form = factor._form  # noqa: SLF001  (pivoting changes the size, which the analysis does not show)
            size += form.local.structure.factor_bytes(factor.dtype, form.product)
        return size


class Recent:
    """The budget covers all that only we keep alive, and also the factors that are on loan."""

    def __init__(self) -> None:
        self._sizes: dict[Entry, int] = {}  # the most recent comes last
        self._budget, self._hits, self._misses = DEFAULT_BUDGET, 0, 0
        self._renew_lock()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._renew_lock)

    def lend(self, A: Sparse, borrower: object) -> tuple[Entry, cholsolve.Factor]:
        """A factor of a CSR or CSC matrix, which stays as it is for as long as the borrower lives."""
        entry = self._entry_for(A, borrower)
        try:
            factor = entry.factored(A.data[: A.nnz])
        except MemoryError:
            self.clear()
            factor = entry.factored(A.data[: A.nnz])
        with self._lock:
            self._keep(entry)
        return entry, factor

    def clear(self) -> None:
        with self._lock:
            self._sizes.clear()
            self._hits = self._misses = 0

    def set_budget(self, size: int) -> None:
        with self._lock:
            self._budget = whole_number(size, "the budget", 0)
            self._trim()

    def info(self) -> CacheInfo:
        with self._lock:
            patterns = len({id(entry.analysis) for entry in self._sizes})
            return CacheInfo(self._hits, self._misses, patterns, sum(self._sizes.values()), self._budget)

    def _entry_for(self, A: Sparse, borrower: object) -> Entry:
        analysis = None
        with self._lock:
            for entry in filter(lambda each: each.fits(A), reversed(self._sizes)):
                analysis = entry.analysis
                if entry.borrower() is None:
                    entry.borrower, self._hits = weakref.ref(borrower), self._hits + 1
                    return entry
            self._hits, self._misses = self._hits + (analysis is not None), self._misses + (analysis is None)
        return Entry(A, analysis, borrower)

    def _keep(self, entry: Entry) -> None:
        self._sizes.pop(entry, None)
        if entry.size() > self._budget:  # the borrower has the factor, and the analysis may still fit
            entry.factor = None
        if (size := entry.size()) <= self._budget:
            self._sizes[entry] = size
        self._trim()

    def _trim(self) -> None:
        while len(self._sizes) > CAPACITY or sum(self._sizes.values()) > self._budget:
            del self._sizes[next(iter(self._sizes))]

    def _renew_lock(self) -> None:
        self._lock = threading.Lock()


RECENT = Recent()
