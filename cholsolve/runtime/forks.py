"""Holding, across a fork, the locks that loading and compiling take.

A child has only the thread that forked, and would wait for ever for a lock that another one held. The host's own use of
numba takes two of these locks, so they are held whether or not we have compiled anything.
"""

import os
import sys
import threading
from typing import Any

LOADING = threading.RLock()
_held = threading.local()


def _locks() -> list[Any]:
    """In the order in which a compile takes them. One that a later release has moved is left out."""
    of_numba = getattr(sys.modules.get("numba.core.compiler_lock"), "global_compiler_lock", None)
    of_llvmlite = getattr(sys.modules.get("llvmlite.binding.ffi"), "lib", None)
    locks = getattr(of_numba, "_lock", None), getattr(getattr(of_llvmlite, "_lock", None), "_lock", None)
    return [lock for lock in locks if lock is not None]


def _acquire() -> None:
    LOADING.acquire()  # first, because its holder may be importing numba
    _held.locks = [LOADING]
    for lock in _locks():
        lock.acquire()
        _held.locks.append(lock)


def _release() -> None:
    while _held.locks:
        _held.locks.pop().release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_acquire, after_in_parent=_release, after_in_child=_release)
