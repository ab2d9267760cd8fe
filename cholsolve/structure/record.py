"""What an analysis has found."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cholsolve.inputs.canonical import CanonicalPattern
from cholsolve.records import DEFINITE, Dtype, EliminationTree, Floats, Graph, Ints, Schedule, Supernodes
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
    product: int  # DEFINITE, INDEFINITE or COMPLEX_SYMMETRIC
    panel_bounds: Ints | None  # as in `Elimination`
    kept_order: Ints | None = None  # the order that callers are shown. `perm` gives the same factor, permuted

    @property
    def n(self) -> int:
        return len(self.perm)

    @property
    def shown_perm(self) -> Ints:
        return self.perm if self.kept_order is None else self.kept_order

    def factor_bytes(self, dtype: Dtype) -> int:
        """L, the reciprocal pivots and their floors, two work vectors, and a copy of A's lower triangle."""
        copy_of_matrix = len(self.lower.indices) * np.result_type(dtype, np.float64).itemsize
        sums = 0 if self.pattern.entry_map.slots is None else 2 * copy_of_matrix
        if self.product != DEFINITE:  # it copies both triangles, and has the pivots and the scale
            sums += copy_of_matrix + self.n * (2 * dtype.itemsize + 64)
        return (self.storage_size + 3 * self.n) * dtype.itemsize + 4 * self.n + copy_of_matrix + sums

    def refactor_time(self) -> float:
        """As the cost model predicts it."""
        schedule = self.schedules.usual
        return float("inf") if schedule is None else float(schedule.task_graph.tasks["work"].sum())

    def matrix_of(self, entries: Floats, is_hermitian: bool = True) -> sp.csr_array:
        """The matrix, in the caller's numbering, whose permuted lower triangle holds these entries."""
        rows, columns = self.pattern.graph.indices[self.lower.indices], self.perm[owners(np.diff(self.lower.indptr))]
        is_below, mirrors = rows != columns, entries.conj() if is_hermitian else entries
        data = np.concatenate([np.where(is_below | (not is_hermitian), entries, entries.real), mirrors[is_below]])
        coordinates = np.concatenate([rows, columns[is_below]]), np.concatenate([columns, rows[is_below]])
        return sp.csr_array((data, coordinates), shape=(self.n, self.n))
