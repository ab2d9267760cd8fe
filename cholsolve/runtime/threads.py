"""Helper threads that run compiled kernels beside their caller, without the GIL.

The threads of one call share an array of counters. Each thread claims the next task from one of these until no task is
left, so the caller never depends on a helper turning up. We use plain threads because numba's own pools abort under
concurrent callers and after a fork.
"""

import os
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

import numpy as np

from cholsolve.records import NONE, Ints
from cholsolve.runtime.atomics import atomic_add, atomic_min, atomic_read, wait_until
from cholsolve.runtime.caps import MB, has_address_space
from cholsolve.runtime.jit import inlined, kernel

# Places in the array of counters, a cache line apart. A kernel's own counters come after the others.
CLAIMED, FINISHED, FAILED, WEAK, KERNELS_OWN = 0, 8, 16, 24, 32
NO_COLUMN = np.iinfo(np.int64).max  # FAILED and WEAK hold the lowest such column, or this
CANCELLED = -1  # as FAILED, it precedes every column, so all tasks are skipped
ROOM_FOR_THREAD = 160 * MB  # for its stack, and glibc's heap for it. Python waits for ever for one that fails to start


class ThreadPool:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._jobs: SimpleQueue[tuple[Callable[..., object], tuple[object, ...]]] = SimpleQueue()
        self._size = 0

    def submit(self, helpers: int, kernel: Callable[..., object], *arguments: object) -> None:
        """Ask `helpers` threads to call the kernel, without waiting for them."""
        if self._size < helpers:
            self._grow(helpers)
        for _ in range(min(helpers, self._size)):
            self._jobs.put((kernel, arguments))

    def submit_apart(self, helpers: int, job: Callable[..., object], *arguments: object) -> None:
        """The same, but as a rule no thread takes the job twice."""
        together = threading.Barrier(max(min(helpers, self._size), 1), timeout=0.005)
        self.submit(min(helpers, self._size), lambda: (job(*arguments), together.wait()))

    def _grow(self, size: int) -> None:
        """Callers that race here may start a thread too many, which does no harm."""
        with suppress(RuntimeError):  # no more threads are allowed, and fewer give the same result
            while self._size < size and has_address_space(ROOM_FOR_THREAD):
                threading.Thread(target=self._serve, name=f"cholsolve-{self._size + 1}", daemon=True).start()
                self._size += 1

    def _serve(self) -> None:
        while True:
            # A kernel raises nothing once it holds a task, so the caller does whatever a failed helper has left.
            with suppress(BaseException):
                _call(*self._jobs.get())


def _call(kernel: Callable[..., object], arguments: tuple[object, ...]) -> None:
    kernel(*arguments)


POOL = ThreadPool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=POOL.reset)


_BLANK = np.zeros(KERNELS_OWN, np.int64)
_BLANK[[FAILED, WEAK]] = NO_COLUMN


def new_counters(own_counters: int = 0) -> Ints:
    counters = _BLANK.copy()
    if own_counters:
        counters.resize(KERNELS_OWN + own_counters, refcheck=False)
    return counters


def run_together(threads: int, tasks: int, kernel: Callable[..., object], counters: Ints, *arguments: object) -> None:
    """Call `kernel(counters, *arguments)` on some threads, and return when all its tasks are finished."""
    if threads == 1:
        kernel(counters, *arguments)
        return
    run_with_helpers(threads, tasks, counters, lambda: kernel(counters, *arguments), kernel, counters, *arguments)


def run_with_helpers(
    threads: int, tasks: int, counters: Ints, lead: Callable[[], object], kernel: Callable[..., object], *arguments: Any
) -> None:
    """Call `lead` here, and `kernel(*arguments)` on the other threads. However this ends, no helper writes after it."""
    try:
        POOL.submit(threads - 1, kernel, *arguments)
        lead()
        wait_for_helpers(counters, tasks, False)  # also alone, so that it compiles along with the rest
    except BaseException:
        wait_for_helpers(counters, tasks, True)
        raise


@kernel
def wait_for_helpers(counters: Ints, tasks: int, cancel: bool) -> None:
    """Hand out no more tasks, and wait for those under way."""
    if cancel:
        atomic_min(counters, FAILED, CANCELLED)
    wait_until(counters, FINISHED, min(atomic_add(counters, CLAIMED, tasks), tasks))


@inlined
def claim_task(counters: Ints, tasks: int) -> int:
    """The number of the next task, or NONE."""
    ticket: int = atomic_add(counters, CLAIMED, 1)
    return ticket if ticket < tasks else NONE


@inlined
def finish_task(counters: Ints) -> None:
    atomic_add(counters, FINISHED, 1)


@inlined
def follows_failure(counters: Ints, column: int) -> bool:
    """Whether a pivot before `column` has failed. Earlier work goes on, so that the first failure is the one found."""
    failed: int = atomic_read(counters, FAILED)
    return failed < column
