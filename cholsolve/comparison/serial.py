"""What the paper's other methods share: a serial loop over threaded BLAS, and indices relative to the parent.

To them a panel is a supernode. Only supernodes wider than SERIAL_PANEL_WIDTH are cut, into a chain.
"""

from collections.abc import Callable

import numpy as np

from cholsolve.kernels.routines import DenseRoutines
from cholsolve.numeric.method import Backend, Progress
from cholsolve.numeric.panel import cdiv, check_pivots
from cholsolve.records import Floats, Ints, Layout, Operands, Record, Schedule, TaskGraph
from cholsolve.runtime.jit import as_int64, inlined
from cholsolve.runtime.libraries import with_blas_threads
from cholsolve.runtime.threads import FAILED, NO_COLUMN, new_counters


class SerialMethod:
    """Calls `kernel(counters, layout, numbers, dense, workspace, state, first, end)` for each stretch of steps."""

    def __init__(
        self,
        schedule: Schedule,
        backend: Backend,
        kernel: Callable[..., None],
        workspace: Floats,
        state: object,
        steps: TaskGraph | None = None,
    ) -> None:
        self._backend, self._kernel, self._workspace, self._state = backend, kernel, workspace, state
        self._layout = schedule.layout
        self._tasks = (steps or schedule.task_graph).tasks
        self.workspace_bytes = workspace.nbytes

    def run(self, operands: Operands, progress: Progress | None) -> Ints:
        return with_blas_threads(self._backend.library, self._backend.threads, lambda: self._run(operands, progress))

    def _run(self, operands: Operands, progress: Progress | None) -> Ints:
        backend, counters, done = self._backend, new_counters(), np.cumsum(self._tasks["work"])
        arguments = (counters, self._layout, operands, backend.routines, self._workspace, self._state)
        for (first, end), work in zip(self._tasks[["first_panel", "end_panel"]].tolist(), done, strict=True):
            self._kernel(*arguments, first, end)
            if counters[FAILED] != NO_COLUMN:
                break
            if progress is not None and work < done[-1]:
                progress(float(work / done[-1]))
        return counters


@inlined
def complete(counters: Ints, layout: Layout, operands: Operands, routines: DenseRoutines, panel: Record) -> bool:
    """The paper's cdiv(J). Returns whether all pivots so far were positive."""
    cdiv(operands, routines, panel, as_int64(0), as_int64(panel.height))
    check_pivots(counters, layout, operands, panel.first_column, panel.first_column + panel.width)
    return counters[FAILED] == NO_COLUMN


@inlined
def parent_relind(layout: Layout, panel: Record) -> int:
    """Where relind(J, p(J)) starts in `layout.relind`."""
    return layout.updates[panel.first_update].relind


@inlined
def assemble_column(storage: Floats, target: Record, relind: Ints, column: Floats) -> None:
    """Add a column of an update matrix, from its diagonal down, to the column of `target` that relind[0] names."""
    last = target.height - 1
    bottom = target.offset + (last - relind[0]) * target.stride + last
    for i in range(len(column)):
        storage[np.uint64(bottom - relind[i])] += column[i]
