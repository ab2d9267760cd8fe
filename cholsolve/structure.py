"""What an analysis has found, in the form that factors use."""

import weakref
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cholsolve.inputs.entry_map import EntryMap, Source
from cholsolve.inputs.pattern import Pattern
from cholsolve.machine import fits_in_memory
from cholsolve.records import Floats, Graph, Ints, Layout, Supernodes, Table
from cholsolve.symbolic.branches import cut_branches
from cholsolve.symbolic.entries import graph_of, lower_triangle
from cholsolve.symbolic.indexing import inverse_of, owners
from cholsolve.symbolic.plan import SERIAL_PANEL_WIDTH, TASK_PANEL_WIDTH, cut_panels, make_plan, storage_size
from cholsolve.symbolic.tasks import serial_steps, task_graph
from cholsolve.symbolic.thin import thin_program


class Decisions(NamedTuple):
    """The outcome of ordering, merging and reordering. With the pattern, everything else follows from it."""

    ordering: str
    perm: Ints
    first_column: Ints
    num_last: int
    nnz: int
    flops: int


class Structure:
    def __init__(self, source: Source, decisions: Decisions, supernodes: Supernodes) -> None:
        self.triangle, self.symmetry, self.entry_map = source.triangle, source.symmetry, source.entry_map
        self._graph: Graph | None = source.graph
        self.n, self.perm, self.decisions, self.supernodes = len(decisions.perm), decisions.perm, decisions, supernodes
        self.place = inverse_of(self.perm)
        self.lower = lower_triangle(self.graph, self.symmetry, self.perm, self.place)
        self._unsorted_matrix: weakref.ref[Any] | None = None
        self._layouts: dict[bool, Layout] = {}
        self._panels: dict[bool, Table] = {}
        if fits_in_memory(self.factor_bytes(np.dtype(float), is_serial=False)):
            self.layout(is_serial=False)
        self._graph = None

    @property
    def graph(self) -> Graph:
        """The canonical pattern. Usual steps never need it, so it is only rebuilt on demand."""
        if self._graph is None:  # before Python 3.12, cached_property takes a lock that a fork would strand
            self._graph = graph_of(self.symmetry)
        return self._graph

    def watch(self, matrix: object) -> None:
        """SciPy sorts a matrix in place during many operations. Note one that it may sort, but do not keep it."""
        if self.entry_map.slots is not None and not _is_sorted(matrix):
            self._unsorted_matrix = weakref.ref(matrix)

    def matrix_sorted_since(self) -> Any:
        """The analysed matrix if it is still alive and has been sorted since, and otherwise None."""
        matrix = None if self._unsorted_matrix is None else self._unsorted_matrix()
        return matrix if matrix is not None and _is_sorted(matrix) else None

    def pattern_of(self, entry_map: EntryMap) -> Pattern:
        kept = entry_map.pattern
        return kept if isinstance(kept, Pattern) else Pattern(entry_map.format, self.n, *self.graph)

    def layout(self, is_serial: bool) -> Layout:
        if is_serial not in self._layouts:
            plan = make_plan(self.supernodes, self._panels_for(is_serial).copy(), self.graph, self.perm, self.lower)
            schedule = serial_steps(plan.panels) if is_serial else task_graph(plan)
            self._layouts[is_serial] = Layout(
                plan, schedule, cut_branches(plan), None if is_serial else thin_program(plan)
            )
            self._panels[is_serial] = plan.panels
        return self._layouts[is_serial]

    def factor_bytes(self, dtype: np.dtype[Any], is_serial: bool) -> int:
        """L, the reciprocal pivots and their floors, two work vectors, and a copy of A's lower triangle."""
        copy_of_matrix = len(self.lower.indices) * np.result_type(dtype, np.float64).itemsize
        sums = 0 if self.entry_map.slots is None else 2 * copy_of_matrix
        numbers = storage_size(self._panels_for(is_serial)) + 3 * self.n
        return numbers * dtype.itemsize + 4 * self.n + copy_of_matrix + sums

    def position_of(self, place: int) -> tuple[int, int]:
        """The row and column of a canonical value."""
        return int(np.searchsorted(self.graph.indptr, place, side="right")) - 1, int(self.graph.indices[place])

    def matrix_of(self, entries: Floats) -> sp.csr_array:
        """The Hermitian matrix, in the caller's numbering, whose permuted lower triangle holds these entries."""
        rows, columns = self.graph.indices[self.lower.indices], self.perm[owners(np.diff(self.lower.indptr))]
        is_below = rows != columns
        data = np.concatenate([np.where(is_below, entries, entries.real), entries[is_below].conj()])
        coordinates = np.concatenate([rows, columns[is_below]]), np.concatenate([columns, rows[is_below]])
        return sp.csr_array((data, coordinates), shape=(self.n, self.n))

    def _panels_for(self, is_serial: bool) -> Table:
        if is_serial not in self._panels:
            self._panels[is_serial] = cut_panels(self.supernodes, SERIAL_PANEL_WIDTH if is_serial else TASK_PANEL_WIDTH)
        return self._panels[is_serial]


def _is_sorted(matrix: Any) -> bool:
    """Other formats are converted anew at each step, so their order cannot change."""
    layout = getattr(matrix, "format", None)
    return matrix.has_canonical_format if layout == "coo" else layout not in ("csr", "csc") or matrix.has_sorted_indices
