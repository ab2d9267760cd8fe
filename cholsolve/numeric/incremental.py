"""Refactoring only the panels that a change reaches: those that hold a changed entry, and their ancestors.

Each of them is rebuilt from A and from its sources. None is corrected by a difference, so errors do not accumulate.
Finding the changes takes one pass over the values.
"""

import numpy as np

from cholsolve.kernels.blas import clear
from cholsolve.kernels.routines import DenseRoutines
from cholsolve.numeric.method import Backend, Progress
from cholsolve.numeric.panel import first_change
from cholsolve.numeric.schedule import Rlb
from cholsolve.numeric.update import apply_update
from cholsolve.records import NONE, Flags, Floats, Ints, Layout, Operands, Schedule
from cholsolve.runtime.jit import as_int64, kernel
from cholsolve.runtime.libraries import with_blas_threads
from cholsolve.symbolic.layout import size_of
from cholsolve.symbolic.tasks import panel_work, tasks_covering


class Incremental:
    def __init__(self, schedule: Schedule, backend: Backend, num_last: int) -> None:
        self._schedule, self._backend, self._layout = schedule, backend, schedule.layout
        self._work, self._rlb = panel_work(self._layout), Rlb(schedule, backend)
        n = len(self._layout.diagonal) - 1
        self._first_last = int(np.searchsorted(self._layout.panels["first_column"], n - num_last))
        self._contribution: Floats | None = None  # what all the other panels subtract from the last ones
        if num_last:
            self._last_alone = Rlb(schedule._replace(layout=self._without_early_sources()), backend)
            self._is_early = np.arange(len(self._work)) < self._first_last
            self._last_tasks = tasks_covering(schedule.task_graph, ~self._is_early, self._work)

    def forget(self) -> None:
        self._contribution = None

    def time_for(self, operands: Operands) -> float:
        """The predicted time of the panels that have changed."""
        return float(self._work[self._dirty_panels(operands)].sum())

    def run(self, operands: Operands, progress: Progress | None) -> Ints | None:
        """Refactor the panels that have changed, and return the counters. Returns None instead if all of them have."""
        is_dirty, first = self._dirty_panels(operands), self._first_last
        if is_dirty[first:].any() and not is_dirty[:first].any():
            self._restore_contribution(operands)
            preloaded = operands._replace(is_preloaded=True)
            return self._last_alone.run_part(self._last_tasks, self._is_early, preloaded, progress)
        if is_dirty.all():
            return None
        if is_dirty.any():
            self.forget()
        graph = tasks_covering(self._schedule.task_graph, is_dirty, self._work)
        return self._rlb.run_part(graph, ~is_dirty, operands, progress)

    def _dirty_panels(self, operands: Operands) -> Flags:
        _mark_dirty(self._layout, operands, is_dirty := np.zeros(len(self._work), bool))
        return is_dirty

    def _restore_contribution(self, operands: Operands) -> None:
        tail = operands.storage[self._layout.panels["offset"][self._first_last] :]
        if self._contribution is None:
            arguments = (self._layout, operands, self._backend.routines, self._first_last)
            with_blas_threads(self._backend.library, 1, lambda: _sum_contribution(*arguments))
            self._contribution = tail.copy()
        else:
            tail[:] = self._contribution

    def _without_early_sources(self) -> Layout:
        """The layout in which the last panels are updated only by one another."""
        panels = self._layout.panels.copy()
        last = panels[self._first_last :]
        last["first_incoming"], last["first_source"] = last["end_incoming"] - np.arange(len(last)), self._first_last
        return self._layout._replace(panels=panels)


@kernel
def _mark_dirty(layout: Layout, operands: Operands, is_dirty: Flags) -> None:
    """A change reaches its panel's ancestors, and no others."""
    changed = first_change(layout, operands, as_int64(0))
    for index in range(len(layout.panels)):
        panel = layout.panels[index]
        if changed < panel.end_entry:
            is_dirty[index], changed = True, first_change(layout, operands, panel.end_entry)
        if is_dirty[index] and panel.parent != NONE:
            is_dirty[panel.parent] = True


@kernel
def _sum_contribution(layout: Layout, operands: Operands, routines: DenseRoutines, first_last: int) -> None:
    for target in layout.panels[first_last:]:
        clear(operands.storage, target.offset, size_of(target))
        for at in range(target.first_incoming, target.end_incoming):
            update = layout.updates[layout.incoming[at]]
            if update.source < first_last:
                apply_update(layout, operands, routines, update)
