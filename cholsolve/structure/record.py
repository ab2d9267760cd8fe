"""What an analysis has found."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cholsolve.inputs.canonical import CanonicalPattern
from cholsolve.records import DEFINITE, UNSYMMETRIC, Dtype, EliminationTree, Floats, Graph, Ints, Schedule, Supernodes
from cholsolve.structure.row_order import RowOrder
from cholsolve.symbolic.counts import flops_of
from cholsolve.symbolic.indexing import owners


class Summary(NamedTuple):
    """The facts that are reported and saved, and that the supernodes no longer show."""

    ordering: str
    num_last: int
    nnz: int  # of L, before supernodes are merged
    flops: int


def summarize(ordering: str, tree: EliminationTree, num_last: int) -> Summary:
    return Summary(ordering, num_last, int(tree.colcount.sum(dtype=np.int64)), flops_of(tree))


@dataclass
class Schedules:
    """Each is made when it is first needed; see `schedule_of`."""

    usual: Schedule | None = None
    serial: Schedule | None = None


class Structure(NamedTuple):
    """The symbolic factorization. It holds no values, and any number of factors share it."""

    pattern: CanonicalPattern
    summary: Summary
    perm: Ints  # the caller's unknowns in the order of elimination
    place: Ints  # the inverse of `perm`
    supernodes: Supernodes
    lower: Graph  # for each column of the permuted lower triangle of A, its entries' places in the canonical values
    storage_size: int  # the numbers in the panels of the usual schedule
    schedules: Schedules
    product: int  # that it was made for: DEFINITE, INDEFINITE, COMPLEX_SYMMETRIC or UNSYMMETRIC
    panel_bounds: Ints | None  # as in `Elimination`
    kept_order: Ints | None = None  # the order that callers are shown. `perm` gives the same factor, permuted
    row_order: RowOrder | None = None  # if `pattern` is that of a matrix whose rows have been permuted

    @property
    def n(self) -> int:
        return len(self.perm)

    @property
    def given_pattern(self) -> CanonicalPattern:
        return self.pattern if self.row_order is None else self.row_order.outer

    @property
    def shown_perm(self) -> Ints:
        return self.perm if self.kept_order is None else self.kept_order

    def factor_bytes(self, dtype: Dtype, product: int | None = None) -> int:
        """L, the reciprocal pivots and their floors, two work vectors, and a copy of A's lower triangle."""
        copy_of_matrix = len(self.lower.indices) * np.result_type(dtype, np.float64).itemsize
        sums = 0 if self.pattern.entry_map.slots is None else 2 * copy_of_matrix
        product = self.product if product is None else product
        if product == UNSYMMETRIC:
            sums += self.storage_size * dtype.itemsize + 4 * len(self.lower.indices) + 20 * self.n
        if product != DEFINITE:  # it copies both triangles, and has the pivots and the scale
            sums += copy_of_matrix + self.n * (2 * dtype.itemsize + 64)
        return (self.storage_size + 3 * self.n) * dtype.itemsize + 4 * self.n + copy_of_matrix + sums

    def refactor_time(self) -> float:
        """As the cost model predicts it."""
        schedule = self.schedules.usual
        halves = 2 if self.product == UNSYMMETRIC else 1
        return float("inf") if schedule is None else halves * float(schedule.task_graph.tasks["work"].sum())

    def matrix_of(self, entries: Floats, mirrors: Floats | None = None) -> sp.csr_array:
        """The matrix, in the caller's numbering, whose permuted lower triangle holds these entries.

        It is Hermitian unless their `mirrors` are given.
        """
        rows, columns = self.pattern.graph.indices[self.lower.indices], self.perm[owners(np.diff(self.lower.indptr))]
        is_below = rows != columns
        if mirrors is None:
            entries, mirrors = np.where(is_below, entries, entries.real), entries.conj()
        coordinates = np.concatenate([rows, columns[is_below]]), np.concatenate([columns, rows[is_below]])
        return sp.csr_array((np.concatenate([entries, mirrors[is_below]]), coordinates), shape=(self.n, self.n))
