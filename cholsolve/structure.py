"""What an analysis has found, in the form that factors use."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cholsolve.inputs.entry_map import map_entries
from cholsolve.inputs.pattern import Pattern
from cholsolve.machine import fits_in_memory
from cholsolve.records import Graph, Ints, Layout, Table
from cholsolve.symbolic.branches import cut_branches
from cholsolve.symbolic.entries import lower_triangle, lower_triangle_of
from cholsolve.symbolic.indexing import inverse_of
from cholsolve.symbolic.plan import SERIAL_PANEL_WIDTH, TASK_PANEL_WIDTH, cut_panels, make_plan, storage_size
from cholsolve.symbolic.supernodes import find_rows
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
    def __init__(self, pattern: Pattern, triangle: str | None, graph: Graph, decisions: Decisions) -> None:
        self.n, self.triangle, self.decisions, self.perm = pattern.n, triangle, decisions, decisions.perm
        self.supernodes = find_rows(graph, self.perm, decisions.first_column)
        self.lower = lower_triangle(graph, self.perm, inverse_of(self.perm))
        self.diagonal = self.lower.indptr
        self.entry_map = map_entries(pattern, triangle, self.perm, self.lower)
        self._layouts: dict[bool, Layout] = {}
        self._panels: dict[bool, Table] = {}
        if fits_in_memory(self.factor_bytes(np.dtype(float), is_serial=False)):
            self.layout(is_serial=False)
            del self.lower  # few callers need it again

    @cached_property
    def lower(self) -> Graph:
        """The pattern of the permuted matrix's lower triangle, by columns."""
        return lower_triangle_of(self._layouts[False].plan)

    def layout(self, is_serial: bool) -> Layout:
        if is_serial not in self._layouts:
            plan = make_plan(self.supernodes, self._panels_for(is_serial).copy(), self.lower)
            schedule = serial_steps(plan) if is_serial else task_graph(plan)
            self._layouts[is_serial], self._panels[is_serial] = Layout(plan, schedule, cut_branches(plan)), plan.panels
        return self._layouts[is_serial]

    def factor_bytes(self, dtype: np.dtype[Any], is_serial: bool) -> int:
        """L, the reciprocal pivots, a solve's work vector, and a copy of A's lower triangle."""
        copy_of_matrix = len(self.entry_map.sources) * np.result_type(dtype, np.float64).itemsize
        sums = 0 if self.entry_map.slots is None else 2 * copy_of_matrix
        return (storage_size(self._panels_for(is_serial)) + 2 * self.n) * dtype.itemsize + copy_of_matrix + sums

    def position_of(self, entry: int) -> tuple[int, int]:
        """The caller's row and column for an entry of the lower triangle."""
        column = np.searchsorted(self.diagonal, entry, side="right") - 1
        return int(self.perm[self.lower.indices[entry]]), int(self.perm[column])

    def _panels_for(self, is_serial: bool) -> Table:
        if is_serial not in self._panels:
            self._panels[is_serial] = cut_panels(self.supernodes, SERIAL_PANEL_WIDTH if is_serial else TASK_PANEL_WIDTH)
        return self._panels[is_serial]
