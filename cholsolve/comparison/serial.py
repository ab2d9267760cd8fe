"""What the paper's other methods share: a serial loop over threaded BLAS, and indices relative to the parent.

To them a panel is a supernode. Only supernodes wider than SERIAL_PANEL_WIDTH are cut, into a chain.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from cholsolve.kernels.routines import Dense
from cholsolve.numeric.method import Backend, Progress
from cholsolve.numeric.panel import cdiv, check_pivots
from cholsolve.records import Floats, Ints, Layout, Numbers, Record, Schedule, TaskGraph
from cholsolve.runtime.jit import inlined, wide
from cholsolve.runtime.libraries import with_blas_threads
from cholsolve.runtime.threads import FAILED, NEVER, new_board


class Stepped:
    """Calls `kernel(board, layout, numbers, dense, workspace, state, first, end)` for each stretch of steps."""

    def __init__(
        self,
        schedule: Schedule,
        backend: Backend,
        kernel: Callable[..., None],
        workspace: Floats,
        state: Any,
        steps: TaskGraph | None = None,
    ) -> None:
        self._backend, self._kernel, self._workspace, self._state = backend, kernel, workspace, state
        self._layout = schedule.layout
        self._tasks = (steps or schedule.task_graph).tasks
        self.workspace_bytes = workspace.nbytes

    def run(self, numbers: Numbers, progress: Progress | None) -> Ints:
        return with_blas_threads(self._backend.library, self._backend.threads, lambda: self._run(numbers, progress))

    def _run(self, numbers: Numbers, progress: Progress | None) -> Ints:
        backend, board, done = self._backend, new_board(), np.cumsum(self._tasks["work"])
        arguments = (board, self._layout, numbers, backend.dense, self._workspace, self._state)
        for (first, end), work in zip(self._tasks[["first_panel", "end_panel"]].tolist(), done, strict=True):
            self._kernel(*arguments, first, end)
            if board[FAILED] != NEVER:
                break
            if progress is not None and work < done[-1]:
                progress(float(work / done[-1]))
        return board


@inlined
def complete(board: Ints, layout: Layout, numbers: Numbers, dense: Dense, panel: Record) -> bool:
    """The paper's cdiv(J). Returns whether all pivots so far were positive."""
    cdiv(numbers, dense, panel, wide(0), wide(panel.height))
    check_pivots(board, layout, numbers, panel.first_column, panel.first_column + panel.width)
    return board[FAILED] == NEVER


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
