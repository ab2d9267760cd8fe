"""One rank's panels: factoring them and solving with them, with the usual kernels and messages between the jobs."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from cholsolve.distributed.parts import Job, Part
from cholsolve.distributed.team import Team, wait_for
from cholsolve.engine import backend_for, blank_pivots, require_memory
from cholsolve.inputs.options import FactorOptions
from cholsolve.kernels.routines import SolveRoutines, solve_routines
from cholsolve.numeric.schedule import Rlb
from cholsolve.records import FETCH, FINISH, NONE, SLACK, Dtype, Floats, Operands, TaskGraph
from cholsolve.runtime.threads import FAILED, NO_COLUMN, WEAK
from cholsolve.solves.triangular import (
    BACKWARD,
    CACHED_BYTES,
    FEW,
    FORWARD,
    TriangularFactor,
    aligned_empty,
    sweep_subtree,
)
from cholsolve.symbolic.tasks import WORK_PER_THREAD

UNDER_WAY = 0.1  # of a rank's storage, which is the most that its messages may take while it runs ahead
FEW_NUMBERS = 1 << 20


class FanIn:
    def __init__(self, team: Team, part: Part, options: FactorOptions, dtype: Dtype, form: int) -> None:
        self._team, self._part, self.dtype, self._form = team, part, dtype, form
        layout, n = part.schedule.layout, len(part.columns)
        require_memory(part.storage_size * dtype.itemsize, f"rank {team.rank}'s part of the factor")
        self._storage, self._entries = aligned_empty(part.storage_size, dtype), np.ones(len(layout.places) + 1, dtype)
        self._storage[-SLACK:] = 0
        self.reciprocals, self.pivoting = np.ones(n, dtype), blank_pivots(part.schedule, dtype, form)
        self._backend = backend_for(options, dtype, layout, form, options.threads or 1)
        self._rlb, self._is_finished = Rlb(part.schedule, self._backend), np.zeros(len(layout.panels), bool)
        arrays = (np.empty(0, np.int32), self._storage, self.reciprocals, self.pivoting)
        self._factor = TriangularFactor(layout.panels, part.schedule.subtrees, *arrays)
        self._scratch = aligned_empty(int(layout.panels["height"].max(initial=0)) + 2 * SLACK, dtype)
        self._stop = np.ones(1, dtype)
        self._under_way: deque[tuple[list[Any], Floats]] = deque()
        self._error: BaseException | None = None
        self._is_stopped = False
        self.failed, self.is_weak = NO_COLUMN, False

    def operands(self, values: Floats, conjugate: bool, floors: Floats) -> Operands:
        arrays = (self._entries, self._storage, self.reciprocals)
        return Operands(values, conjugate, *arrays, 0.0, floors, False, self.pivoting)

    def factor(self, operands: Operands) -> None:
        """Leaves the first of this rank's columns whose pivot failed in `failed`.

        A rank that has failed computes no more, but still takes and sends all its messages. The first number of each
        says whether its sender has stopped.
        """
        jobs = self._part.jobs
        inbox = np.empty(1 + max((_length(job.numbers) for job in jobs if job.children), default=0), self.dtype)
        self.failed, self.is_weak, self._is_finished[:], self.pivoting.growth[:] = NO_COLUMN, False, False, 0
        self._begin()
        for index, job in enumerate(jobs):
            self._attempt(partial(self._run, index, operands, FETCH | FINISH if job.is_local else FETCH))
            self._add_up(job, self._storage[job.numbers], inbox)
            if job.children and job.parent == NONE:
                self._attempt(partial(self._run, index, operands, FINISH))
        self._end()

    def solve(self, b: Floats, halves: int) -> Floats:
        """The ranks' columns of b, ghosts included, are added up. After a backward solve all ghosts have their x."""
        x, done = np.empty(b.shape, self.dtype), 0
        while left := b.shape[1] - done:
            routines = solve_routines(
                self.dtype, 1 if left <= FEW else left, self._storage.nbytes < CACHED_BYTES, self._form
            )
            columns, flat = (
                slice(done, done + min(routines.breadth, left)),
                np.zeros(len(b) * routines.breadth + SLACK, self.dtype),
            )
            work = flat[:-SLACK].reshape(len(b), routines.breadth)
            work[:, : _length(columns)] = b[:, columns]
            self._solve_in_place(routines, flat, work, halves)
            x[:, columns], done = work[:, : _length(columns)], columns.stop
        return x

    def _solve_in_place(self, routines: SolveRoutines, flat: Floats, work: Floats, halves: int) -> None:
        jobs, sweep = (
            list(enumerate(self._part.jobs)),
            partial(sweep_subtree, self._factor, routines, flat, self._scratch),
        )
        widest = max((_length(job.columns) for _, job in jobs if job.children), default=0)
        inbox = np.empty(1 + widest * routines.breadth, self.dtype)
        self._begin()
        for index, job in jobs if halves & FORWARD else ():
            self._add_up(job, work[job.columns].reshape(-1), inbox)
            if job.parent == NONE:
                self._attempt(partial(sweep, index, False))
        for index, job in reversed(jobs) if halves & BACKWARD else ():
            if job.parent == NONE:
                self._attempt(partial(sweep, index, True))
            else:
                wait_for(self._team.receive(work[job.columns], job.parent))
            self._under_way.extend((self._team.send(work[job.columns], rank), work) for rank in job.children)
        self._end()

    def _begin(self) -> None:
        self._error, self._is_stopped = None, False
        self._team.share(None)

    def _end(self) -> None:
        while self._under_way:
            wait_for(self._under_way.popleft()[0])
        if self._error is not None:
            try:
                raise self._error
            finally:
                self._error = None

    def _attempt(self, work: Callable[[], Floats | None]) -> Floats | None:
        try:
            return None if self._is_stopped else work()
        except BaseException as error:
            self._error, self._is_stopped = error, True
            return None

    def _run(self, index: int, operands: Operands, stages: int) -> None:
        whole, subtrees = self._part.schedule.task_graph, self._part.schedule.subtrees
        tasks = whole.tasks[self._part.jobs[index].tasks]
        useful = min(len(tasks), int(tasks["work"].sum() / WORK_PER_THREAD) + 1)
        graph = TaskGraph(tasks, whole.shared_order[: len(tasks)], useful, stages=stages)
        counters = self._rlb.run_part(graph, self._is_finished, operands, None)
        self.failed, self.is_weak = counters.item(FAILED), self.is_weak or counters.item(WEAK) != NO_COLUMN
        self._is_stopped = self.failed != NO_COLUMN
        if stages & FINISH:
            self._is_finished[subtrees.panels[subtrees.subtrees["first"][index] : subtrees.subtrees["end"][index]]] = (
                True
            )

    def _add_up(self, job: Job, numbers: Floats, inbox: Floats) -> None:
        """Add the children's sums to ours, in a fixed order, and pass the result on."""
        for rank in job.children:
            wait_for(self._team.receive(inbox[:1], rank))
            if inbox[0] == 0:
                wait_for(self._team.receive(sums := inbox[1 : 1 + len(numbers)], rank))
                numbers += sums
            self._is_stopped |= bool(inbox[0] != 0)
        if job.parent != NONE:
            while self._under_way and (self._is_far_ahead() or self._under_way[0][0][-1].Test()):
                wait_for(self._under_way.popleft()[0])
            message = self._attempt(partial(np.append, self.dtype.type(0), numbers))
            message = self._stop if message is None else message
            requests = self._team.send(message[:1], job.parent) + self._team.send(message[1:], job.parent)
            self._under_way.append((requests, message))

    def _is_far_ahead(self) -> bool:
        return sum(len(message) for _, message in self._under_way) > UNDER_WAY * len(self._storage) + FEW_NUMBERS


def _length(span: slice) -> int:
    return int(span.stop - span.start)
