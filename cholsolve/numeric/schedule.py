"""Running RLB's tasks: on several of our own threads, or one after another over threaded BLAS."""

from functools import partial

import numpy as np

from cholsolve.numeric.method import Backend, Progress
from cholsolve.numeric.rlb import DIAGONAL_DONE, TaskQueue, factor_rlb
from cholsolve.records import Flags, Ints, Operands, Schedule, TaskGraph
from cholsolve.runtime.libraries import with_blas_threads
from cholsolve.runtime.threads import FAILED, FINISHED, KERNELS_OWN, NO_COLUMN, new_counters, run_with_helpers
from cholsolve.solves.head_start import HeadStart, no_head_start

TIME_SLICE = 100e6  # predicted ns between returns to Python, where Ctrl-C is noticed
REPORTS = 50


class Rlb:
    workspace_bytes = 0

    def __init__(self, schedule: Schedule, backend: Backend) -> None:
        self._backend, self._layout = backend, schedule.layout
        self._everything = self._queue(schedule.task_graph)

    def run(self, operands: Operands, progress: Progress | None, head_start: HeadStart | None = None) -> Ints:
        return self._run(*self._everything, operands, progress, None, head_start)

    def run_part(self, graph: TaskGraph, is_finished: Flags, operands: Operands, progress: Progress | None) -> Ints:
        """Run some tasks only, given the panels that are finished already."""
        return self._run(*self._queue(graph), operands, progress, is_finished)

    def _queue(self, graph: TaskGraph) -> tuple[TaskQueue, int]:
        threads = min(self._backend.threads, graph.useful_threads)
        order = graph.shared_order if threads > 1 else np.arange(len(graph.tasks), dtype=np.int32)
        return TaskQueue(graph.tasks, order, threads > 1, graph.is_serial, graph.stages), threads

    def _run(
        self,
        queue: TaskQueue,
        threads: int,
        operands: Operands,
        progress: Progress | None,
        is_finished: Flags | None,
        head_start: HeadStart | None = None,
    ) -> Ints:
        backend, start = self._backend, head_start or no_head_start(operands.storage.dtype)
        counters = new_counters(len(self._layout.panels) if threads > 1 else 0)
        if threads > 1 and is_finished is not None:
            counters[KERNELS_OWN:][is_finished] = 2 * DIAGONAL_DONE
        lead = partial(self._lead, counters, queue, operands, start, progress)
        run = partial(
            run_with_helpers, threads, len(queue.order), counters, lead, self._help, counters, queue, operands, start
        )
        with_blas_threads(backend.library, backend.threads if backend.is_serial else 1, run)
        return counters

    def _lead(
        self, counters: Ints, queue: TaskQueue, operands: Operands, start: HeadStart, progress: Progress | None
    ) -> None:
        run_for = partial(factor_rlb, counters, queue, self._layout, operands, self._backend.routines, start)
        if progress is None:
            while run_for(TIME_SLICE) > TIME_SLICE:
                pass
            return
        done = np.append(0, np.cumsum(queue.tasks["work"][queue.order]))
        time_slice = min(TIME_SLICE, done[-1] / REPORTS)
        while run_for(time_slice) > time_slice:
            if (finished := counters[FINISHED]) < len(queue.order) and counters[FAILED] == NO_COLUMN:
                progress(float(done[finished] / done[-1]))

    def _help(self, counters: Ints, queue: TaskQueue, operands: Operands, start: HeadStart) -> None:
        if self._backend.library is not None:
            self._backend.library.limit().adopt_thread()
        if len(backup := operands.pivoting.backup):
            operands = operands._replace(pivoting=operands.pivoting._replace(backup=np.empty_like(backup)))
        if low_rank := operands.low_rank:
            own = low_rank._replace(room=np.empty_like(low_rank.room), work=np.empty_like(low_rank.work))
            operands = operands._replace(low_rank=own)
        factor_rlb(counters, queue, self._layout, operands, self._backend.routines, start, np.inf)
