"""What an analysis has found, in the form that factors use."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cholsolve.inputs.canonical import CanonicalPattern
from cholsolve.records import Floats, Ints, Layout, Supernodes, Table
from cholsolve.runtime.machine import fits_in_memory
from cholsolve.symbolic.entries import lower_triangle
from cholsolve.symbolic.indexing import inverse_of, owners
from cholsolve.symbolic.layout import SERIAL_PANEL_WIDTH, TASK_PANEL_WIDTH, cut_panels, make_plan, storage_size
from cholsolve.symbolic.simplicial import thin_program
from cholsolve.symbolic.subtrees import cut_branches
from cholsolve.symbolic.tasks import serial_steps, task_graph


class Decisions(NamedTuple):
    """The outcome of ordering, merging and reordering. With the pattern, everything else follows from it."""

    ordering: str
    perm: Ints
    first_column: Ints
    num_last: int
    nnz: int
    flops: int


class Structure:
    def __init__(self, pattern: CanonicalPattern, decisions: Decisions, supernodes: Supernodes) -> None:
        self.pattern = pattern
        self.n, self.perm, self.decisions, self.supernodes = len(decisions.perm), decisions.perm, decisions, supernodes
        self.place = inverse_of(self.perm)
        self.lower = lower_triangle(pattern.graph, pattern.symmetry, self.perm, self.place)
        self._layouts: dict[bool, Layout] = {}
        self._panels: dict[bool, Table] = {}
        if fits_in_memory(self.factor_bytes(np.dtype(float), is_serial=False)):
            self.layout(is_serial=False)
        pattern.release_graph()

    def layout(self, is_serial: bool) -> Layout:
        if is_serial not in self._layouts:
            plan = make_plan(
                self.supernodes, self._panels_for(is_serial).copy(), self.pattern.graph, self.perm, self.lower
            )
            schedule = serial_steps(plan.panels) if is_serial else task_graph(plan)
            self._layouts[is_serial] = Layout(
                plan, schedule, cut_branches(plan), None if is_serial else thin_program(plan)
            )
            self._panels[is_serial] = plan.panels
        return self._layouts[is_serial]

    def factor_bytes(self, dtype: np.dtype[Any], is_serial: bool) -> int:
        """L, the reciprocal pivots and their floors, two work vectors, and a copy of A's lower triangle."""
        copy_of_matrix = len(self.lower.indices) * np.result_type(dtype, np.float64).itemsize
        sums = 0 if self.pattern.entry_map.slots is None else 2 * copy_of_matrix
        numbers = storage_size(self._panels_for(is_serial)) + 3 * self.n
        return numbers * dtype.itemsize + 4 * self.n + copy_of_matrix + sums

    def matrix_of(self, entries: Floats) -> sp.csr_array:
        """The Hermitian matrix, in the caller's numbering, whose permuted lower triangle holds these entries."""
        rows, columns = self.pattern.graph.indices[self.lower.indices], self.perm[owners(np.diff(self.lower.indptr))]
        is_below = rows != columns
        data = np.concatenate([np.where(is_below, entries, entries.real), entries[is_below].conj()])
        coordinates = np.concatenate([rows, columns[is_below]]), np.concatenate([columns, rows[is_below]])
        return sp.csr_array((data, coordinates), shape=(self.n, self.n))

    def _panels_for(self, is_serial: bool) -> Table:
        if is_serial not in self._panels:
            self._panels[is_serial] = cut_panels(self.supernodes, SERIAL_PANEL_WIDTH if is_serial else TASK_PANEL_WIDTH)
        return self._panels[is_serial]
