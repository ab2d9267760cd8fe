"""One rank's panels: factoring them and solving with them, with the usual kernels and messages between the jobs."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from cholsolve.engine.parts import Job, Part
from cholsolve.engine.storage import DenseStore
from cholsolve.kernels.routines import SolveRoutines, solve_routines
from cholsolve.numeric.method import Backend
from cholsolve.numeric.schedule import Rlb
from cholsolve.ranks.mpi import MpiTeam, Scatter, wait_for
from cholsolve.records import FETCH, FINISH, NONE, SLACK, Floats, Operands, TaskGraph
from cholsolve.runtime.scratch import aligned_empty
from cholsolve.runtime.threads import FAILED, NO_COLUMN, WEAK
from cholsolve.solves.sweeps import BACKWARD, FORWARD, sweep_subtree
from cholsolve.solves.triangular import FEW
from cholsolve.symbolic.tasks import WORK_PER_THREAD

UNDER_WAY = 0.1  # of a rank's storage, which is the most that its messages may take while it runs ahead
FEW_NUMBERS = 1 << 20


class RankJobs:
    def __init__(
        self, team: MpiTeam, part: Part, store: DenseStore, backend: Backend, vectors: Scatter, product: int
    ) -> None:
        self._team, self._part, self._vectors, self._product = team, part, vectors, product
        self._storage, self.dtype, panels = store.storage, store.storage.dtype, store.layout.panels
        self._rlb, self._is_finished = Rlb(part.schedule, backend), np.zeros(len(panels), bool)
        self._factor = store.triangle(np.empty(0, np.int32))
        self._scratch = aligned_empty(int(panels["height"].max(initial=0)) + 2 * SLACK, self.dtype)
        self._halves = store.halves
        self._stop = np.ones(1, self.dtype)
        self._under_way: deque[tuple[list[Any], Floats]] = deque()
        self._error: BaseException | None = None

    def factor(self, operands: Operands) -> tuple[int, bool]:
        """The first of this rank's columns whose pivot failed, and whether one of its pivots is weak.

        A rank that has failed computes no more, but still takes and sends all its messages. The first number of each
        says whether its sender has stopped.
        """
        jobs = self._part.jobs
        inbox = np.empty(1 + max((_length(job.numbers) for job in jobs if job.children), default=0), self.dtype)
        self._failed, self._is_weak, self._is_finished[:] = NO_COLUMN, False, False
        self._begin()
        for index, job in enumerate(jobs):
            given = operands if job.parent == NONE else operands._replace(shift=0.0)  # only the owner shifts
            self._attempt(partial(self._run, index, given, FETCH | FINISH if job.is_local else FETCH))
            for half in self._halves:
                self._add_up(job, half[job.numbers], inbox)
            if job.children and job.parent == NONE:
                self._attempt(partial(self._run, index, operands, FINISH))
        self._end()
        return self._failed, self._is_weak

    def solve(self, b: Floats, x: Floats, halves: int) -> None:
        """Both have this rank's rows."""
        whole, done = self._vectors.fetch(b[:, None] if b.ndim == 1 else b), 0
        while left := whole.shape[1] - done:
            routines = solve_routines(self.dtype, 1 if left <= FEW else left, self._product)
            count, flat = min(routines.breadth, left), np.zeros(len(whole) * routines.breadth + SLACK, self.dtype)
            work = flat[:-SLACK].reshape(len(whole), routines.breadth)
            work[:, :count] = whole[:, done : done + count]
            self._solve_in_place(routines, flat, work, halves)
            whole[:, done : done + count], done = work[:, :count], done + count
        x[...] = self._vectors.send_back(whole).reshape(x.shape)

    def reciprocals(self) -> Floats:
        return self._vectors.send_back(self._factor.reciprocals.real.astype(float))

    def _solve_in_place(self, routines: SolveRoutines, flat: Floats, work: Floats, halves: int) -> None:
        jobs = list(enumerate(self._part.jobs))
        sweep = partial(sweep_subtree, self._factor, routines, flat, self._scratch)
        widest = max((_length(job.columns) for _, job in jobs if job.children), default=0)
        inbox = np.empty(1 + widest * routines.breadth, self.dtype)
        self._begin()
        for index, job in jobs if halves & FORWARD else ():
            self._add_up(job, work[job.columns].reshape(-1), inbox)
            if job.parent == NONE:
                self._attempt(partial(sweep, index, halves & ~BACKWARD))
        for index, job in reversed(jobs) if halves & BACKWARD else ():
            if job.parent == NONE:
                self._attempt(partial(sweep, index, halves & ~FORWARD))
            else:
                wait_for(self._team.receive(work[job.columns], job.parent))
            self._under_way.extend((self._team.send(work[job.columns], rank), work) for rank in job.children)
        self._end()

    def _begin(self) -> None:
        self._error, self._is_stopped = None, False
        self._team.agree()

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
        self._failed, self._is_weak = counters.item(FAILED), self._is_weak or counters.item(WEAK) != NO_COLUMN
        self._is_stopped = self._failed != NO_COLUMN
        if stages & FINISH:
            subtree = subtrees.subtrees[index]
            self._is_finished[subtrees.panels[subtree["first"] : subtree["end"]]] = True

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
