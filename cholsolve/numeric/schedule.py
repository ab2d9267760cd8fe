"""Running RLB's tasks: on a team of threads, or one after another over threaded BLAS."""

from functools import partial

import numpy as np

from cholsolve.numeric.method import Backend, Progress
from cholsolve.numeric.rlb import DIAGONAL_DONE, Agenda, factor_rlb
from cholsolve.records import Flags, Ints, Numbers, Schedule, TaskGraph
from cholsolve.runtime.libraries import with_blas_threads
from cholsolve.runtime.threads import FAILED, FINISHED, NEVER, OWN, lead_team, new_board

STINT = 100e6  # predicted ns between returns to Python, where Ctrl-C is noticed
REPORTS = 50


class Rlb:
    workspace_bytes = 0

    def __init__(self, schedule: Schedule, backend: Backend) -> None:
        self._backend, self._layout = backend, schedule.layout
        self._everything = self._agenda(schedule.task_graph)

    def run(self, numbers: Numbers, progress: Progress | None) -> Ints:
        return self._run(*self._everything, numbers, progress)

    def run_part(self, graph: TaskGraph, is_finished: Flags, numbers: Numbers, progress: Progress | None) -> Ints:
        """Run some tasks only, given the panels that are finished already."""
        return self._run(*self._agenda(graph), numbers, progress, is_finished)

    def _agenda(self, graph: TaskGraph) -> tuple[Agenda, int]:
        threads = min(self._backend.threads, graph.useful_threads)
        order = graph.shared_order if threads > 1 else np.arange(len(graph.tasks), dtype=np.int32)
        return Agenda(graph.tasks, order, threads > 1, graph.is_serial), threads

    def _run(
        self,
        agenda: Agenda,
        threads: int,
        numbers: Numbers,
        progress: Progress | None,
        is_finished: Flags | None = None,
    ) -> Ints:
        backend = self._backend
        board = new_board(len(self._layout.panels) if threads > 1 else 0)
        if threads > 1 and is_finished is not None:
            board[OWN:][is_finished] = 2 * DIAGONAL_DONE
        lead = partial(self._lead, board, agenda, numbers, progress)
        run = partial(lead_team, threads, len(agenda.order), board, lead, self._help, board, agenda, numbers)
        with_blas_threads(backend.library, backend.threads if backend.is_serial else 1, run)
        return board

    def _lead(self, board: Ints, agenda: Agenda, numbers: Numbers, progress: Progress | None) -> None:
        if progress is None:
            while factor_rlb(board, agenda, self._layout, numbers, self._backend.dense, STINT) > STINT:
                pass
            return
        done = np.append(0, np.cumsum(agenda.tasks["work"][agenda.order]))
        stint = min(STINT, done[-1] / REPORTS)
        while factor_rlb(board, agenda, self._layout, numbers, self._backend.dense, stint) > stint:
            if (finished := board[FINISHED]) < len(agenda.order) and board[FAILED] == NEVER:
                progress(float(done[finished] / done[-1]))

    def _help(self, board: Ints, agenda: Agenda, numbers: Numbers) -> None:
        if self._backend.library is not None:
            self._backend.library.limit().adopt_thread()
        factor_rlb(board, agenda, self._layout, numbers, self._backend.dense, np.inf)
