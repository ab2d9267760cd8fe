"""The patterns that SciPy's calls have met most recently, each with its analysis and its last factor."""

import os
import threading
import weakref
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import cholsolve
from cholsolve.inputs.options import whole_number
from cholsolve.inputs.pattern import checked_copy, split_matrix
from cholsolve.records import Sparse

CAPACITY = 8
DEFAULT_BUDGET = 2**30
SLACK = 1.1  # the most entries that a shared pattern has, for each of a matrix's own
BYTES_PER_ROW, BYTES_PER_ENTRY = 400, 64  # that an analysis and a copy of the matrix keep, with room to spare


class CacheInfo(NamedTuple):
    """What is remembered, and how many matrices needed no analysis (hits) or a new one (misses)."""

    hits: int
    misses: int
    patterns: int
    bytes: int
    budget: int


class Plan(NamedTuple):
    analysis: cholsolve.Analysis
    pattern: Sparse  # that it covers, as booleans

    @classmethod
    def of(cls, A: Sparse) -> "Plan":
        return cls(cholsolve.analyze(A, form="auto"), _pattern_of(A))


class Entry:
    """It is lent to one borrower at a time, and is free again once that object has gone."""

    def __init__(self, A: Sparse, plan: Plan, borrower: object) -> None:
        self.matrix, self.plan = A.copy(), plan
        self.borrower: Callable[[], object] = weakref.ref(borrower)
        self.factor: cholsolve.Factor | None = None
        self.scipys_turns = 0  # that are left, after a singular matrix

    def factored(self, A: Sparse) -> cholsolve.Factor:
        factor, self.factor = self.factor, None  # a step that fails leaves none
        if factor is None or not np.array_equal(A.data, self.matrix.data) or not self.has_pattern_of(A):
            self.matrix = own = A.copy()
            factor = self.plan.analysis.factor(own) if factor is None else factor.refactor(own)
        self.factor = factor
        return factor

    def has_pattern_of(self, A: Sparse) -> bool:
        return A.dtype == self.matrix.dtype and split_matrix(A)[0].equals(split_matrix(self.matrix)[0])

    def may_cover(self, A: Sparse) -> bool:
        known = self.plan.pattern
        is_alike = (A.shape, A.format, A.dtype) == (known.shape, known.format, self.matrix.dtype)
        return is_alike and max(A.nnz, known.nnz) <= SLACK * min(A.nnz, known.nnz)

    def cover(self, A: Sparse) -> bool:
        """SciPy's arithmetic drops entries that happen to be zero, so a loop's patterns flicker within their union."""
        known = self.plan.pattern
        if (union := known + _pattern_of(A)).nnz > SLACK * min(A.nnz, known.nnz):
            return False
        if union.nnz > known.nnz:
            given, zeros = A.tocoo(), union.tocoo()
            places = np.append(given.row, zeros.row), np.append(given.col, zeros.col)
            padded = type(A)((np.append(given.data, np.zeros(zeros.nnz)), places), A.shape)
            self.plan, self.factor = Plan.of(padded), None
        return True

    def size(self) -> int:
        size = BYTES_PER_ROW * self.matrix.shape[0] + BYTES_PER_ENTRY * self.matrix.nnz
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
            factor = entry.factored(A)
        except MemoryError:
            self.clear()
            factor = entry.factored(A)
        with self._lock:
            self._keep(entry)
        return entry, factor

    def is_scipys_turn(self, A: Sparse) -> bool:
        with self._lock:
            for entry in (each for each in self._sizes if each.scipys_turns and each.has_pattern_of(A)):
                entry.scipys_turns -= 1
                return True
        return False

    def clear(self) -> None:
        with self._lock:
            self._sizes.clear()
            self._hits = self._misses = 0

    def set_budget(self, size: float) -> None:
        with self._lock:
            self._budget = whole_number(
                int(size) if isinstance(size, float) and size.is_integer() else size, "the budget", 0
            )
            self._trim()

    def info(self) -> CacheInfo:
        with self._lock:
            patterns = len({id(entry.plan) for entry in self._sizes})
            return CacheInfo(self._hits, self._misses, patterns, sum(self._sizes.values()), self._budget)

    def _entry_for(self, A: Sparse, borrower: object) -> Entry:
        with self._lock:
            same = [entry for entry in reversed(self._sizes) if entry.has_pattern_of(A)]
            choices = same or [entry for entry in reversed(self._sizes) if entry.may_cover(A)]
            if (entry := next((each for each in choices if each.borrower() is None), None)) is not None:
                entry.borrower = weakref.ref(borrower)
            plans = [each.plan for each in choices]
        if entry is None or not (same or entry.cover(A)):
            if entry is not None:
                entry.borrower = lambda: None
            entry = Entry(A, plans[0] if same else Plan.of(A), borrower)
        with self._lock:
            is_hit = any(entry.plan is plan for plan in plans)
            self._hits, self._misses = self._hits + is_hit, self._misses + (not is_hit)
        return entry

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


def _pattern_of(A: Sparse) -> Sparse:
    _, _, indptr, indices = checked_copy(split_matrix(A)[0])  # SciPy's own routines would trust broken indices
    (pattern := type(A)((np.ones(len(indices), bool), indices, indptr), A.shape)).sum_duplicates()
    return pattern


RECENT = Recent()
