"""Limiting a BLAS library's threads for the length of one call, and leaving its setting as it was found.

threadpoolctl cannot serve here: it lets only one thread change OpenBLAS's count, and changes NumPy's BLAS as well.
An interrupt may come at any line, so each limit is undone on the normal path and again, harmlessly, on the other.
"""

import ctypes
import os
import re
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

Result = TypeVar("Result")


class ThreadLimit:
    """For a library that is sequential, or has no setting that we know."""

    most_callers = sys.maxsize  # the threads that may be inside the library at once

    def run(self, count: int, work: Callable[[], Result]) -> Result:
        """Call `work`, whose BLAS calls use at most `count` threads, and no more than the host allows."""
        return work()

    def adopt_thread(self) -> None:
        """Make BLAS sequential for good in the calling thread, which is one of our own."""


class LimitPerThread(ThreadLimit):
    """Each thread has a count of its own. MKL's `set_count` returns the old setting, which may be "no count"."""

    def __init__(self, get: Callable[[], int], set_count: Callable[[int], int], returns_old: bool = False) -> None:
        self._get, self._set, self._returns_old = get, set_count, returns_old

    def run(self, count: int, work: Callable[[], Result]) -> Result:
        old = [] if self._returns_old else [self._get()]
        try:
            old.extend(map(self._set, [min(count, self._get())]))  # no interrupt can part this call from its result
            result = work()
            self._set(old[0])
            return result
        except BaseException:
            if old:
                self._set(old[0])
            raise

    def adopt_thread(self) -> None:
        self._set(1)


class LimitPerProcess(ThreadLimit):
    """All threads share one count. It is the least that any caller under way has asked for."""

    def __init__(self, get: Callable[[], int], set_count: Callable[[int], object]) -> None:
        self._get, self._set = get, set_count
        self._lock = threading.RLock()
        self._asked: dict[object, int] = {}
        self._hosts = 0  # the host's own count
        self._ours: tuple[int, ...] = ()  # what we may have set in its place
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget_callers)

    def run(self, count: int, work: Callable[[], Result]) -> Result:
        caller = object()
        try:
            self._asked[caller] = count
            self._apply()
            result = work()
            del self._asked[caller]
            self._apply()
            return result
        except BaseException:
            with suppress(RuntimeError):  # raised unless this thread was interrupted while it held the lock
                self._lock.release()
            self._asked.pop(caller, None)
            self._apply()
            raise

    def _apply(self) -> None:
        with self._lock:
            if (current := self._get()) not in self._ours:
                self._hosts = current
            if (wanted := min([self._hosts, *self._asked.values()])) != current:
                self._ours = (current, wanted)
                self._set(wanted)
            self._ours = (wanted,) if self._asked else ()

    def _forget_callers(self) -> None:
        self._lock, self._asked = threading.RLock(), {}
        self._apply()


def limit_for(library: ctypes.CDLL) -> ThreadLimit | None:
    """The limit for the BLAS that a shared library is, or is linked to. None if that BLAS is not one that we know."""
    if hasattr(library, "MKL_Set_Num_Threads_Local"):
        return LimitPerThread(library.MKL_Get_Max_Threads, library.MKL_Set_Num_Threads_Local, returns_old=True)
    for name in ("flexiblas", "bli_thread"):
        if hasattr(library, f"{name}_set_num_threads"):
            return LimitPerProcess(library[f"{name}_get_num_threads"], library[f"{name}_set_num_threads"])
    for name in ("scipy_openblas", "openblas"):
        if hasattr(library, f"{name}_set_num_threads"):
            return _openblas_limit(library, name)
    if hasattr(library, "BLASSetThreading"):  # Accelerate from macOS 15, where 1 means one thread and 0 means many
        return LimitPerThread(
            lambda: 1 if library.BLASGetThreading() else sys.maxsize, lambda n: library.BLASSetThreading(int(n == 1))
        )
    return None


def _openblas_limit(library: ctypes.CDLL, name: str) -> ThreadLimit:
    describe = library[f"{name}_get_config"]
    describe.restype = ctypes.c_char_p
    limit: ThreadLimit
    if b"USE_OPENMP" in describe() and hasattr(library, "omp_set_num_threads"):
        limit = LimitPerThread(library.omp_get_max_threads, library.omp_set_num_threads)
    else:
        limit = LimitPerProcess(library[f"{name}_get_num_threads"], library[f"{name}_set_num_threads"])
    if built_for := re.search(rb"MAX_THREADS=(\d+)", describe()):  # it has buffers for no more
        limit.most_callers = int(built_for[1])
    return limit
