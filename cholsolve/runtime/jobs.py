"""Sharing jobs that are written in Python among threads. It pays where they spend their time in kernels."""

import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, TypeVar

from cholsolve.runtime.threads import POOL

Job = TypeVar("Job")
Result = TypeVar("Result")


class _Backlog(Generic[Job]):
    def __init__(self, jobs: Iterable[Job], handle: Callable[[Job], Iterable[Job]]) -> None:
        self.jobs, self.handle = list(jobs), handle
        self.running, self.changed = 0, threading.Condition()
        self.error: BaseException | None = None

    def serve(self) -> None:
        try:
            while self._do_one():
                pass
        except BaseException as error:
            with self.changed:
                self.error = self.error or error
                self.changed.notify_all()

    def _do_one(self) -> bool:
        with self.changed:
            self.changed.wait_for(lambda: self.jobs or not self.running or self.error)
            if self.error or not self.jobs:
                return False
            job, self.running = self.jobs.pop(0), self.running + 1
        more = list(self.handle(job))
        with self.changed:
            self.jobs += more
            self.running -= 1
            self.changed.notify_all()
        return True


def work_through(jobs: Iterable[Job], handle: Callable[[Job], Iterable[Job]], threads: int) -> None:
    """Handle each job, and those that it returns. After an error helpers may still finish the jobs that they hold."""
    backlog = _Backlog(jobs, handle)
    POOL.submit(threads - 1, backlog.serve)
    backlog.serve()
    if backlog.error is not None:
        try:
            raise backlog.error
        finally:
            del backlog  # the traceback holds this frame


def results_of(calls: Sequence[Callable[[], Result]], threads: int) -> list[Result]:
    """Make independent calls, in the order given as far as that goes."""
    if threads == 1 or len(calls) < 2:
        return [call() for call in calls]
    results: list[Any] = [None] * len(calls)

    def handle(index: int) -> list[int]:
        results[index] = calls[index]()
        return []

    work_through(range(len(calls)), handle, min(threads, len(calls)))
    return results
